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


# Owns the matrices that `allocate` gives, until `release`. It starts as Scratch(NULL, kind).
cdef struct Scratch:
    void* last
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


cdef inline Matrix rows_of(Matrix a, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    return block(a, start, stop - start, 0, a.cols)


cdef inline Matrix columns_of(Matrix a, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    return block(a, 0, a.rows, start, stop - start)


cdef inline Matrix packed(char* data, Py_ssize_t rows, Py_ssize_t cols, int kind) noexcept nogil:
    return Matrix(data, rows, cols, cols, 1, kind)


cdef inline double real_at(Matrix a, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    require(i < a.rows and j < a.cols)
    return (<double*>at(a, i, j))[0] if a.kind & DOUBLE else (<float*>at(a, i, j))[0]


cdef inline double imaginary_at(Matrix a, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    if not a.kind & COMPLEX:
        return 0
    return (<double*>at(a, i, j))[1] if a.kind & DOUBLE else (<float*>at(a, i, j))[1]


cdef inline void set_real(Matrix a, Py_ssize_t i, Py_ssize_t j, double value) noexcept nogil:
    require(i < a.rows and j < a.cols)
    if a.kind & DOUBLE:
        (<double*>at(a, i, j))[0] = value
    else:
        (<float*>at(a, i, j))[0] = <float>value


cdef inline double square_at(Matrix a, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    require(i < a.rows and j < a.cols)
    cdef double* d = <double*>at(a, i, j)
    cdef float* s = <float*>d
    if a.kind & DOUBLE:
        return d[0] * d[0] + (d[1] * d[1] if a.kind & COMPLEX else 0)
    return <double>s[0] * s[0] + (<double>s[1] * s[1] if a.kind & COMPLEX else 0)


cdef inline double* doubles(Scratch* scratch, Py_ssize_t count) except NULL nogil:
    return <double*>allocate(scratch, 1, 2 * count).data


cdef int kind_of(cnp.ndarray a) except -1
cdef Matrix view(cnp.ndarray a) except *
cdef cnp.ndarray readable(cnp.ndarray a)
cdef cnp.ndarray empty(Py_ssize_t rows, Py_ssize_t cols, int kind, bint fortran)
cdef cnp.ndarray as_array(Matrix a, bint fortran)
cdef Matrix* allocate(Scratch* scratch, Py_ssize_t rows, Py_ssize_t cols) except NULL nogil
cdef void release(Scratch* scratch) noexcept nogil
cdef void assign(Matrix target, Matrix source) noexcept nogil
cdef void clear(Matrix a) noexcept nogil
cdef void clear_below_diagonal(Matrix a) noexcept nogil
cdef void conjugate(Matrix a) noexcept nogil


cdef inline Matrix* allocate_columns(
    Scratch* scratch, Py_ssize_t rows, Py_ssize_t cols
) except NULL nogil:
    cdef Matrix* out = allocate(scratch, cols, rows)
    out[0] = transposed(out[0])
    return out


cdef inline Matrix share(Matrix stacked, int part, int parts) noexcept nogil:
    """One thread's matrix, of several that lie above each other."""
    return rows_of(stacked, stacked.rows // parts * part, stacked.rows // parts * (part + 1))
