"""What is assumed of the processor and its memory."""

# Doubles per vector. gemm works on this many columns at once, so a block of any width in between
# costs as much as the next multiple.
LANES = 8
# Per thread, the part of L2 that a working set may take.
CACHE_BYTES = 1 << 20
# The numbers that a loop in pieces holds at a time: far more than Python's time would need, and
# far less than any memory.
BATCH = 1 << 22
# Up to this mode size, dense factors and cores are the fastest, whatever their zeros.
DENSE_MODE = 64
