cimport numpy as cnp

from krptt._kernels.matrix cimport Matrix

cdef double squares_of(Matrix a) noexcept nogil
cdef double largest_of(Matrix a) noexcept nogil
cdef double smallest_of(Matrix a) noexcept nogil
cdef void scale(Matrix a, int exponent) noexcept nogil
cdef int by_column(Matrix a, bint squares, double* out) except -1 nogil
cpdef double sum_squares(cnp.ndarray a) except -1
cpdef cnp.ndarray column_squares(cnp.ndarray a)
cpdef double largest(cnp.ndarray a) except -1
