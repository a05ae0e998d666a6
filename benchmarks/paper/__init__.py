"""The experiments of Al Daas et al. (2025). Each prints a table and draws a plot."""
