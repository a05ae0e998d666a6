"""The few facts about processors and about chance from which other sizes and counts follow."""

# Doubles per vector. gemm works on this many columns at once, so a block of any width in between
# costs as much as the next multiple.
LANES = 8
# Per thread, the part of L2 that a working set may take.
CACHE_BYTES = 1 << 20
# The numbers that a loop in pieces holds at a time: far more than Python's time would need, and
# far less than any memory.
BATCH = 1 << 22
# A random check may be wrong once in this many runs.
RUNS_PER_FAILURE = 10_000
# How often a step that learns from its failures is tried. The second try nearly always does.
TRIES = 4
# Terms may be this many times larger than their sum. That costs about one digit.
HARMLESS_CANCELLATION = 16
