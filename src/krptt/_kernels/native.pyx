"""All kernels. Each part may use those above it.

They are one module because every further one would take as long to compile as 400 lines do.
"""

cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals, PyErr_Occurred
from cython cimport floating
from libc.limits cimport INT_MAX
from libc.math cimport INFINITY, fma, frexp, ldexp, log, sqrt
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memset

import os
import threading

import numpy as np
from numpy.linalg import LinAlgError

cnp.import_array()

include "blas/matrix.pxi"
include "threads/parallel.pxi"
include "blas/routines.pxi"
include "simd/dispatch.pxi"

include "products/serial.pxi"
include "products/shared.pxi"
include "products/scale.pxi"
include "products/arrays.pxi"
include "products/sparse_blocks.pxi"

include "factorisations/lapack.pxi"
include "factorisations/householder.pxi"
include "factorisations/orthogonal.pxi"
include "factorisations/budget.pxi"
include "factorisations/noise.pxi"
include "factorisations/subspace.pxi"
include "factorisations/truncate.pxi"

include "trains/chain.pxi"
include "trains/mttkrp.pxi"
include "trains/slices.pxi"
include "trains/stack.pxi"
include "trains/small.pxi"
include "trains/zipper.pxi"
include "trains/compensated.pxi"
include "trains/window.pxi"
include "trains/environment.pxi"
include "trains/arnoldi.pxi"
include "trains/absorb.pxi"
include "trains/gather.pxi"

include "blocks/sharing.pxi"
include "blocks/layout.pxi"
include "blocks/push.pxi"
include "blocks/algebra.pxi"
include "blocks/cut.pxi"

include "tables/keys.pxi"
