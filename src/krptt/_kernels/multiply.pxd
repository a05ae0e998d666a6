from krptt._kernels.matrix cimport COMPLEX, Matrix
from krptt._kernels.vector cimport simd

cdef enum:
    # Shapes that a product may exploit: b is lower triangular; only c's upper triangle is needed.
    LOWER_B = 1
    UPPER_C = 2
    UPPER_A = 16  # for `wide`
    # Moving a real number from or to memory costs about as much as this many multiply-adds.
    MEMORY_WORK = 16


cdef inline double work_of(Py_ssize_t m, Py_ssize_t n, Py_ssize_t k, int kind) noexcept nogil:
    """The real multiply-adds of a product."""
    return <double>m * n * k * (4 if kind & COMPLEX else 1)


cdef inline bint has_micro_kernel() noexcept nogil:
    return simd.tile_bytes > 0


cdef void micro(
    double alpha, Matrix a, Matrix b, double beta, Matrix c, int shape, char* ahead
) noexcept nogil
cdef bint suits_wide(Py_ssize_t rows, Py_ssize_t cols, int kind) noexcept nogil
cdef Matrix in_strips(double alpha, Matrix a, char* room) noexcept nogil
cdef void wide(
    Matrix strips, Matrix b, double beta, Matrix c, int shape, char* ahead
) noexcept nogil
cdef void serial_multiply(
    double alpha, Matrix a, bint conj, Matrix b, double beta, Matrix c
) noexcept nogil
cdef void serial_upper(Matrix a, double beta, Matrix c) noexcept nogil
cdef void serial_copy(Matrix target, Matrix source) noexcept nogil
cdef int multiply(
    double alpha, Matrix a, bint conj, Matrix b, double beta, Matrix c
) except -1 nogil
cdef int upper_gram(Matrix a, Matrix c) except -1 nogil
cdef int triangular_product(Matrix a, Matrix triangle, bint lower, Matrix c) except -1 nogil
cdef void copy(Matrix target, Matrix source) noexcept nogil
cdef void add_parts(Matrix stacked, int count, double beta, Matrix c) noexcept nogil
