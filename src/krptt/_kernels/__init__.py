"""Compiled linear algebra. Kernels take matrices of one dtype and release the GIL for BLAS."""

import numpy as np

from . import backend as backend  # fills the BLAS table before any kernel can run

# glibc hands freed blocks back to the system unless it has seen a larger one freed, up to 32 MiB.
# A sweep would then fault in every temporary anew. This block is never touched, so it is free.
np.empty(2**25 - 2**16, np.uint8)
