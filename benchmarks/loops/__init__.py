"""krptt as the inner loop of published packages, with the glue that a maintainer would write.

Each function gives two runs: the package's own, and the same with krptt. A run returns numbers, or
a function that gives them and is not timed. The glue hands `method` to every call of krptt.
"""
