"""Compiled linear algebra. Kernels take matrices of one dtype and release the GIL for BLAS."""

from .blas import backend as backend  # fills the BLAS table before any kernel can run
