"""The table of BLAS and LAPACK pointers, and one wrapper per routine for all four dtypes."""

cimport numpy as cnp
from libc.limits cimport INT_MAX
from libc.string cimport memset

cnp.import_array()

# Fortran takes every argument by address, so one pointer type per arity serves all dtypes.
ctypedef void* P
ctypedef void (*Call5)(P, P, P, P, P) noexcept nogil
ctypedef void (*Call6)(P, P, P, P, P, P) noexcept nogil
ctypedef void (*Call9)(P, P, P, P, P, P, P, P, P) noexcept nogil
ctypedef void (*Call10)(P, P, P, P, P, P, P, P, P, P) noexcept nogil
ctypedef void (*Call11)(P, P, P, P, P, P, P, P, P, P, P) noexcept nogil
ctypedef void (*Call13)(P, P, P, P, P, P, P, P, P, P, P, P, P) noexcept nogil
ctypedef void (*Call14)(P, P, P, P, P, P, P, P, P, P, P, P, P, P) noexcept nogil
ctypedef void (*Call15)(P, P, P, P, P, P, P, P, P, P, P, P, P, P, P) noexcept nogil
ctypedef int (*ThreadCount)() noexcept nogil

cdef enum:
    GEMM, HERK, TRMM, POTRF, PSTRF, TRTRI, GEQP3, GEQRT, GEMQRT, HEEVD, GESDD, GESVD, N_ROUTINES

cdef enum:
    CACHE_LINE = 64

# In the order of the table: routines as above, then kinds.
ROUTINES = tuple(
    """
    sgemm dgemm cgemm zgemm  ssyrk dsyrk cherk zherk  strmm dtrmm ctrmm ztrmm
    spotrf dpotrf cpotrf zpotrf  spstrf dpstrf cpstrf zpstrf  strtri dtrtri ctrtri ztrtri
    sgeqp3 dgeqp3 cgeqp3 zgeqp3  sgeqrt dgeqrt cgeqrt zgeqrt  sgemqrt dgemqrt cgemqrt zgemqrt
    ssyevd dsyevd cheevd zheevd  sgesdd dgesdd cgesdd zgesdd  sgesvd dgesvd cgesvd zgesvd
    """.split()
)
CHECKED = KRPTT_CHECKED

cdef void* table[N_ROUTINES][4]
cdef ThreadCount thread_count = NULL
cdef int[4] TYPE_NUMBERS = [cnp.NPY_FLOAT, cnp.NPY_DOUBLE, cnp.NPY_CFLOAT, cnp.NPY_CDOUBLE]


def bind(addresses, size_t thread_count_address):
    """Fill the table from ``{routine: address}``. The thread-count address may be 0."""
    global thread_count
    for index, name in enumerate(ROUTINES):
        table[index // 4][index % 4] = <void*><size_t>addresses[name]
    thread_count = <ThreadCount>thread_count_address


def threads():
    """The number of threads that the BLAS uses now, or None if it does not tell."""
    return None if thread_count == NULL else thread_count()


cdef bint single_threaded() noexcept nogil:
    return thread_count != NULL and thread_count() == 1


cdef int kind_of(cnp.ndarray a) except -1:
    cdef int kind
    if a is not None and cnp.PyArray_ISNOTSWAPPED(a) and cnp.PyArray_ISALIGNED(a):
        for kind in range(4):
            if cnp.PyArray_TYPE(a) == TYPE_NUMBERS[kind]:
                return kind
    raise TypeError("kernels take aligned native float32, float64, complex64 or complex128 arrays")


cdef Matrix strided(cnp.ndarray a) except *:
    cdef int kind = kind_of(a), row = a.ndim - 2, col = a.ndim - 1
    if row < 0:
        raise ValueError(f"expected a matrix, got {a.ndim} dimensions")
    cdef Matrix m = Matrix(
        a.data, a.shape[row], a.shape[col],
        a.strides[row] // item_size(kind), a.strides[col] // item_size(kind), kind,
    )
    if m.rows == 0 or m.cols == 0:
        m.row_step, m.col_step = m.cols, 1
    if max(m.rows, m.cols, m.row_step * (m.rows > 1), m.col_step * (m.cols > 1)) > INT_MAX:
        raise ValueError(f"a {m.rows} x {m.cols} matrix is beyond the 32-bit sizes of BLAS")
    return m


cdef Matrix view(cnp.ndarray a) except *:
    """The matrix in the last two axes of `a`."""
    cdef Matrix m = strided(a)
    if not (by_rows(m) or by_columns(m)):
        raise ValueError("BLAS needs a unit stride along one matrix axis")
    return m


cdef cnp.ndarray readable(cnp.ndarray a):
    """`a` itself, or a copy if BLAS cannot follow its strides."""
    cdef Matrix m = strided(a)
    return a if by_rows(m) or by_columns(m) else cnp.PyArray_NewCopy(a, cnp.NPY_CORDER)


cdef cnp.ndarray empty(Py_ssize_t rows, Py_ssize_t cols, int kind, bint fortran):
    cdef cnp.npy_intp[2] shape = [rows, cols]
    return cnp.PyArray_EMPTY(2, shape, TYPE_NUMBERS[kind], fortran)


cdef cnp.ndarray aligned(Py_ssize_t rows, Py_ssize_t cols, int kind, Matrix* matrix):
    """Storage for a row-major `matrix` whose rows start on cache lines, so no load is split."""
    cdef Py_ssize_t line = CACHE_LINE // item_size(kind), step = (cols + line - 1) // line * line
    cdef cnp.ndarray storage = empty(1, rows * step + line, kind, False)
    cdef char* data = storage.data + (CACHE_LINE - <size_t>storage.data % CACHE_LINE)
    matrix[0] = Matrix(data, rows, cols, step, 1, kind)
    return storage


# Room for a real or complex scalar of either precision.
cdef union Scalar:
    float single[2]
    double full[2]


cdef inline Scalar scalar(double value, int kind) noexcept nogil:
    cdef Scalar s
    memset(&s, 0, sizeof(s))
    if kind & DOUBLE:
        s.full[0] = value
    else:
        s.single[0] = <float>value
    return s


cdef inline int leading(Matrix a) noexcept nogil:
    require(by_columns(a))
    return <int>max(1, a.rows if a.cols <= 1 else a.col_step)


cdef inline int operand(Matrix a, bint conj, char* flag) noexcept nogil:
    if by_columns(a) and not conj:
        flag[0] = b"N"
        return leading(a)
    flag[0] = b"C" if conj else b"T"
    return leading(transposed(a))


cdef void gemm(double alpha, Matrix a, bint conj, Matrix b, double beta, Matrix c) noexcept nogil:
    """c = alpha a b + beta c, in any storage orders.

    With `conj`, `a` is conjugated. BLAS conjugates only what it transposes, so then `a` and `c`
    must be stored in opposite orders.
    """
    cdef char flag_a, flag_b
    cdef int lda, ldb, ldc, m, n, k = <int>a.cols
    cdef bint conj_a = conj and a.kind & COMPLEX, conj_b = False
    cdef Scalar s_alpha = scalar(alpha, c.kind), s_beta = scalar(beta, c.kind)
    require(a.rows == c.rows and b.cols == c.cols and a.cols == b.rows)
    if not by_columns(c) or (conj_a and not by_rows(a)):
        a, b, c = transposed(b), transposed(a), transposed(c)
        conj_a, conj_b = False, conj_a
    m, n = <int>c.rows, <int>c.cols
    if m == 0 or n == 0:
        return
    lda, ldb, ldc = operand(a, conj_a, &flag_a), operand(b, conj_b, &flag_b), leading(c)
    (<Call13>table[<int>GEMM][c.kind])(
        &flag_a, &flag_b, &m, &n, &k, &s_alpha, a.data, &lda, b.data, &ldb, &s_beta, c.data, &ldc
    )


cdef void herk(Matrix a, Matrix c) noexcept nogil:
    """The upper triangle of c = aᴴ a. Both are stored in the same order."""
    cdef char uplo = b"U", trans = b"C"
    cdef int n = <int>a.cols, k = <int>a.rows, lda, ldc
    cdef Scalar one = scalar(1, a.kind), zero = scalar(0, a.kind)
    if not (by_columns(a) and by_columns(c)):
        a, c, uplo, trans = transposed(a), transposed(c), b"L", b"N"
    lda, ldc = leading(a), leading(c)
    (<Call10>table[<int>HERK][a.kind])(
        &uplo, &trans, &n, &k, &one, a.data, &lda, &zero, c.data, &ldc
    )


cdef void trmm(Matrix b, Matrix lower) noexcept nogil:
    """b = b lower, for row-major matrices and a lower triangular factor."""
    cdef char side = b"L", uplo = b"U", trans = b"N", diag = b"N"
    cdef int m = <int>b.cols, n = <int>b.rows
    cdef int lda = leading(transposed(lower)), ldb = leading(transposed(b))
    cdef Scalar one = scalar(1, b.kind)
    require(lower.rows == lower.cols == b.cols)
    (<Call11>table[<int>TRMM][b.kind])(
        &side, &uplo, &trans, &diag, &m, &n, &one, lower.data, &lda, b.data, &ldb
    )


# The LAPACK wrappers take column-major matrices and return LAPACK's `info`.

cdef int potrf(Matrix a) noexcept nogil:
    """a = Rᴴ R, with R written over the upper triangle."""
    cdef char uplo = b"U"
    cdef int n = <int>a.rows, lda = leading(a), info = 0
    (<Call5>table[<int>POTRF][a.kind])(&uplo, &n, a.data, &lda, &info)
    return info


cdef int pstrf(Matrix a, int* pivots, double tolerance, void* work) noexcept nogil:
    """Pᵀ a P = Rᴴ R, stopped at a pivot below `tolerance`. Returns the number of rows of R."""
    cdef char uplo = b"U"
    cdef int n = <int>a.rows, lda = leading(a), rank = 0, info = 0
    cdef Scalar limit = scalar(tolerance, a.kind)
    (<Call9>table[<int>PSTRF][a.kind])(&uplo, &n, a.data, &lda, pivots, &rank, &limit, work, &info)
    return rank


cdef void geqp3(
    Matrix a, int* pivots, void* tau, void* work, int lwork, void* rwork
) noexcept nogil:
    """a P = Q R, with R written over the upper triangle. `pivots` must start as zeros."""
    cdef int m = <int>a.rows, n = <int>a.cols, lda = leading(a), info = 0
    cdef void* routine = table[<int>GEQP3][a.kind]
    if a.kind & COMPLEX:
        (<Call10>routine)(&m, &n, a.data, &lda, pivots, tau, work, &lwork, rwork, &info)
    else:
        (<Call9>routine)(&m, &n, a.data, &lda, pivots, tau, work, &lwork, &info)


cdef int trtri(Matrix a) noexcept nogil:
    """a = a⁻¹ for upper triangular a."""
    cdef char uplo = b"U", diag = b"N"
    cdef int n = <int>a.rows, lda = leading(a), info = 0
    (<Call6>table[<int>TRTRI][a.kind])(&uplo, &diag, &n, a.data, &lda, &info)
    return info


cdef void geqrt(Matrix a, Matrix t, void* work) noexcept nogil:
    """a = (I − V T Vᴴ) R, with V and R written over a. `work` holds t.rows × a.cols."""
    cdef int m = <int>a.rows, n = <int>a.cols, nb = <int>t.rows, info = 0
    cdef int lda = leading(a), ldt = leading(t)
    require(1 <= nb <= min(m, n) <= t.cols)
    (<Call9>table[<int>GEQRT][a.kind])(&m, &n, &nb, a.data, &lda, t.data, &ldt, work, &info)


cdef void gemqrt(Matrix v, Matrix t, Matrix c, void* work) noexcept nogil:
    """c = (I − V T Vᴴ) c. `work` holds t.rows × c.cols."""
    cdef char side = b"L", trans = b"N"
    cdef int m = <int>c.rows, n = <int>c.cols, k = <int>v.cols, nb = <int>t.rows, info = 0
    cdef int ldv = leading(v), ldt = leading(t), ldc = leading(c)
    require(v.rows == m and 1 <= nb <= k <= t.cols)
    (<Call14>table[<int>GEMQRT][c.kind])(
        &side, &trans, &m, &n, &k, &nb, v.data, &ldv, t.data, &ldt, c.data, &ldc, work, &info
    )


cdef int heevd(
    Matrix a, void* w, void* work, int lwork, void* rwork, int lrwork, int* iwork, int liwork
) noexcept nogil:
    """a = V diag(w) Vᴴ from the upper triangle, with V written over a and w ascending."""
    cdef char job = b"V", uplo = b"U"
    cdef int n = <int>a.rows, lda = leading(a), info = 0
    cdef void* routine = table[<int>HEEVD][a.kind]
    if a.kind & COMPLEX:
        (<Call13>routine)(
            &job, &uplo, &n, a.data, &lda, w, work, &lwork, rwork, &lrwork, iwork, &liwork, &info
        )
    else:
        (<Call11>routine)(&job, &uplo, &n, a.data, &lda, w, work, &lwork, iwork, &liwork, &info)
    return info


cdef int gesdd(
    Matrix a, void* s, Matrix u, Matrix vh, void* work, int lwork, void* rwork, int* iwork
) noexcept nogil:
    """a = u diag(s) vh, thin, by divide and conquer. Destroys a."""
    cdef char job = b"S"
    cdef int m = <int>a.rows, n = <int>a.cols, info = 0
    cdef int lda = leading(a), ldu = leading(u), ldv = leading(vh)
    cdef void* routine = table[<int>GESDD][a.kind]
    if a.kind & COMPLEX:
        (<Call15>routine)(
            &job, &m, &n, a.data, &lda, s, u.data, &ldu, vh.data, &ldv,
            work, &lwork, rwork, iwork, &info,
        )
    else:
        (<Call14>routine)(
            &job, &m, &n, a.data, &lda, s, u.data, &ldu, vh.data, &ldv, work, &lwork, iwork, &info
        )
    return info


cdef int gesvd(Matrix a, void* s, Matrix vh, void* work, int lwork, void* rwork) noexcept nogil:
    """s and vh of the thin SVD a = u diag(s) vh, by QR iteration. Destroys a."""
    cdef char job_u = b"N", job_v = b"S"
    cdef int m = <int>a.rows, n = <int>a.cols, info = 0, ldu = 1
    cdef int lda = leading(a), ldv = leading(vh)
    cdef void* routine = table[<int>GESVD][a.kind]
    if a.kind & COMPLEX:
        (<Call15>routine)(
            &job_u, &job_v, &m, &n, a.data, &lda, s, work, &ldu, vh.data, &ldv,
            work, &lwork, rwork, &info,
        )
    else:
        (<Call14>routine)(
            &job_u, &job_v, &m, &n, a.data, &lda, s, work, &ldu, vh.data, &ldv, work, &lwork, &info
        )
    return info
