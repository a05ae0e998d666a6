cimport numpy as cnp

from krptt._kernels.blas cimport Matrix

cdef enum:
    # OpenBLAS multiplies up to this m·n·k without packing, on one thread. For the narrow
    # matrices of a sweep, packing takes as long as the arithmetic.
    UNPACKED_VOLUME = 1000000

cdef void tiled_gemm(
    double alpha, Matrix a, bint conj, Matrix b, double beta, Matrix c
) noexcept nogil
cpdef cnp.ndarray matmul(cnp.ndarray a, cnp.ndarray b, cnp.ndarray out=*, double alpha=*,
                         double beta=*)
cpdef cnp.ndarray combine(cnp.ndarray a, cnp.ndarray b)
cdef cnp.ndarray combine_in_place(cnp.ndarray a, cnp.ndarray b)
cpdef cnp.ndarray inner(cnp.ndarray a, cnp.ndarray b)
cpdef cnp.ndarray gram(cnp.ndarray a)
