"""The choice of vector instructions, for the micro-kernels and the plain loops in simd/."""

import os

cdef extern from "simd/kernels.h":
    const krptt_kernels* krptt_kernels_at(int level)

LEVELS = ("none", "avx2", "avx512")
_level = LEVELS[0]


def level():
    """The instruction set in use."""
    return _level


def limit(widest):
    """Use the widest kernels up to this level that can run here. No kernel may be running."""
    global simd, _level
    if widest not in LEVELS:
        raise ValueError(f"KRPTT_SIMD must be 'avx512', 'avx2' or 'none', got {widest!r}")
    cdef int index = LEVELS.index(widest)
    while krptt_kernels_at(index) == NULL:
        index -= 1
    simd, _level = krptt_kernels_at(index)[0], LEVELS[index]


try:
    limit(os.environ.get("KRPTT_SIMD", "").strip().lower() or LEVELS[2])
except ValueError as error:
    raise ImportError(str(error)) from None
