cimport numpy as cnp

cdef enum:
    # Bit 0: double precision. Bit 1: complex.
    DOUBLE = 1
    COMPLEX = 2


# A strided view. Steps count elements, and one of them is 1, so BLAS can read it in place.
cdef struct Matrix:
    char* data
    Py_ssize_t rows, cols, row_step, col_step
    int kind


cdef extern from *:
    """
    #include <stdio.h>
    #include <stdlib.h>
    #define krptt_require(ok) do { if (KRPTT_CHECKED && !(ok)) { \
        fprintf(stderr, "krptt: bounds check failed at %s:%d\\n", __FILE__, __LINE__); \
        abort(); } } while (0)
    """
    const bint KRPTT_CHECKED
    void require "krptt_require"(bint ok) noexcept nogil


cdef inline Py_ssize_t item_size(int kind) noexcept nogil:
    return 4 << ((kind & DOUBLE) + (kind >> 1))


cdef inline Py_ssize_t reals_per_item(int kind) noexcept nogil:
    return 1 + (kind >> 1)


cdef inline double epsilon(int kind) noexcept nogil:
    return 2.220446049250313e-16 if kind & DOUBLE else 1.1920928955078125e-07


cdef inline char* at(Matrix a, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    return a.data + (i * a.row_step + j * a.col_step) * item_size(a.kind)


cdef inline Matrix block(
    Matrix a, Py_ssize_t row, Py_ssize_t rows, Py_ssize_t col, Py_ssize_t cols
) noexcept nogil:
    require(0 <= row and row + rows <= a.rows and 0 <= col and col + cols <= a.cols)
    return Matrix(at(a, row, col), rows, cols, a.row_step, a.col_step, a.kind)


cdef inline Matrix transposed(Matrix a) noexcept nogil:
    return Matrix(a.data, a.cols, a.rows, a.col_step, a.row_step, a.kind)


cdef inline bint by_columns(Matrix a) noexcept nogil:
    return (a.row_step == 1 or a.rows <= 1) and (a.col_step >= a.rows or a.cols <= 1)


cdef inline bint by_rows(Matrix a) noexcept nogil:
    return by_columns(transposed(a))


cdef int kind_of(cnp.ndarray a) except -1
cdef Matrix view(cnp.ndarray a) except *
cdef cnp.ndarray readable(cnp.ndarray a)
cdef cnp.ndarray empty(Py_ssize_t rows, Py_ssize_t cols, int kind, bint fortran)
cdef cnp.ndarray aligned(Py_ssize_t rows, Py_ssize_t cols, int kind, Matrix* matrix)
cdef bint single_threaded() noexcept nogil

cdef void gemm(double alpha, Matrix a, bint conj, Matrix b, double beta, Matrix c) noexcept nogil
cdef void herk(Matrix a, Matrix c) noexcept nogil
cdef void trmm(Matrix b, Matrix lower) noexcept nogil
cdef int potrf(Matrix a) noexcept nogil
cdef int pstrf(Matrix a, int* pivots, double tolerance, void* work) noexcept nogil
cdef void geqp3(
    Matrix a, int* pivots, void* tau, void* work, int lwork, void* rwork
) noexcept nogil
cdef int trtri(Matrix a) noexcept nogil
cdef void geqrt(Matrix a, Matrix t, void* work) noexcept nogil
cdef void gemqrt(Matrix v, Matrix t, Matrix c, void* work) noexcept nogil
cdef int heevd(
    Matrix a, void* w, void* work, int lwork, void* rwork, int lrwork, int* iwork, int liwork
) noexcept nogil
cdef int gesdd(
    Matrix a, void* s, Matrix u, Matrix vh, void* work, int lwork, void* rwork, int* iwork
) noexcept nogil
cdef int gesvd(Matrix a, void* s, Matrix vh, void* work, int lwork, void* rwork) noexcept nogil
