# The table of BLAS and LAPACK pointers, and one wrapper per routine for all four dtypes.
# Takes from matrix, parallel.

# Fortran takes every argument by address, so one pointer type per arity serves all dtypes.
ctypedef void* P
ctypedef void (*Call5)(P, P, P, P, P) noexcept nogil
ctypedef void (*Call6)(P, P, P, P, P, P) noexcept nogil
ctypedef void (*Call7)(P, P, P, P, P, P, P) noexcept nogil
ctypedef void (*Call9)(P, P, P, P, P, P, P, P, P) noexcept nogil
ctypedef void (*Call10)(P, P, P, P, P, P, P, P, P, P) noexcept nogil
ctypedef void (*Call11)(P, P, P, P, P, P, P, P, P, P, P) noexcept nogil
ctypedef void (*Call13)(P, P, P, P, P, P, P, P, P, P, P, P, P) noexcept nogil
ctypedef void (*Call14)(P, P, P, P, P, P, P, P, P, P, P, P, P, P) noexcept nogil
ctypedef void (*Call15)(P, P, P, P, P, P, P, P, P, P, P, P, P, P, P) noexcept nogil

cdef enum:
    GEMM, HERK, TRMM, POTRF, PSTRF, TRTRI, GEQP3, GEQRT, GEMQRT, HEEVD, GESDD, GESVD, GEQR2, GETRF
    N_ROUTINES

# In the order of the table: routines as above, then kinds.
ROUTINES = tuple(
    """
    sgemm dgemm cgemm zgemm  ssyrk dsyrk cherk zherk  strmm dtrmm ctrmm ztrmm
    spotrf dpotrf cpotrf zpotrf  spstrf dpstrf cpstrf zpstrf  strtri dtrtri ctrtri ztrtri
    sgeqp3 dgeqp3 cgeqp3 zgeqp3  sgeqrt dgeqrt cgeqrt zgeqrt  sgemqrt dgemqrt cgemqrt zgemqrt
    ssyevd dsyevd cheevd zheevd  sgesdd dgesdd cgesdd zgesdd  sgesvd dgesvd cgesvd zgesvd
    sgeqr2 dgeqr2 cgeqr2 zgeqr2  sgetrf dgetrf cgetrf zgetrf
    """.split()
)
CHECKED = KRPTT_CHECKED

cdef void* table[N_ROUTINES][4]


def bind_blas(addresses):
    """Fill the table from ``{routine: address}``."""
    for index, name in enumerate(ROUTINES):
        table[index // 4][index % 4] = <void*><size_t>addresses[name]


cdef inline void* enter(int routine, int kind) noexcept nogil:
    """The routine's address. It runs on one thread, and `release_blas` must follow it."""
    hold_blas()
    return table[routine][kind]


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
    (<Call13>enter(GEMM, c.kind))(
        &flag_a, &flag_b, &m, &n, &k, &s_alpha, a.data, &lda, b.data, &ldb, &s_beta, c.data, &ldc
    )
    release_blas()


cdef void herk(Matrix a, double beta, Matrix c) noexcept nogil:
    """The upper triangle of c = aᴴ a + beta c. Both are stored in the same order."""
    cdef char uplo = b"U", trans = b"C"
    cdef int n = <int>a.cols, k = <int>a.rows, lda, ldc
    cdef Scalar one = scalar(1, a.kind), old = scalar(beta, a.kind)
    if not (by_columns(a) and by_columns(c)):
        a, c, uplo, trans = transposed(a), transposed(c), b"L", b"N"
    lda, ldc = leading(a), leading(c)
    (<Call10>enter(HERK, a.kind))(
        &uplo, &trans, &n, &k, &one, a.data, &lda, &old, c.data, &ldc
    )
    release_blas()


cdef void trmm(Matrix b, Matrix triangle, bint lower) noexcept nogil:
    """b = b triangle, in any storage orders."""
    cdef char side = b"R", trans = b"N", diag = b"N", uplo
    cdef Scalar one = scalar(1, b.kind)
    require(triangle.rows == triangle.cols == b.cols)
    if not by_columns(b):
        b, triangle, lower, side = transposed(b), transposed(triangle), not lower, b"L"
    if not by_columns(triangle):
        triangle, lower, trans = transposed(triangle), not lower, b"T"
    uplo = b"L" if lower else b"U"
    cdef int m = <int>b.rows, n = <int>b.cols, lda = leading(triangle), ldb = leading(b)
    (<Call11>enter(TRMM, b.kind))(
        &side, &uplo, &trans, &diag, &m, &n, &one, triangle.data, &lda, b.data, &ldb
    )
    release_blas()


cdef inline int upper(Matrix a, char* uplo) noexcept nogil:
    """The leading dimension and the flag under which LAPACK sees the upper triangle of `a`."""
    uplo[0] = b"U" if by_columns(a) else b"L"
    return leading(a if by_columns(a) else transposed(a))


# The LAPACK wrappers return LAPACK's `info`. Matrices are column-major, unless `upper` reads them.

cdef int potrf(Matrix a) noexcept nogil:
    """a = Rᴴ R, with R written over the upper triangle."""
    cdef char uplo
    cdef int n = <int>a.rows, lda = upper(a, &uplo), info = 0
    (<Call5>enter(POTRF, a.kind))(&uplo, &n, a.data, &lda, &info)
    release_blas()
    return info


cdef int pstrf(Matrix a, int* pivots, double tolerance, void* work) noexcept nogil:
    """Pᵀ a P = Rᴴ R, stopped at a pivot below `tolerance`. Returns the number of rows of R."""
    cdef char uplo
    cdef int n = <int>a.rows, lda = upper(a, &uplo), rank = 0, info = 0
    cdef Scalar limit = scalar(tolerance, a.kind)
    (<Call9>enter(PSTRF, a.kind))(&uplo, &n, a.data, &lda, pivots, &rank, &limit, work, &info)
    release_blas()
    return rank


cdef void geqp3(
    Matrix a, int* pivots, void* tau, void* work, int lwork, void* rwork
) noexcept nogil:
    """a P = Q R, with R written over the upper triangle. `pivots` must start as zeros."""
    cdef int m = <int>a.rows, n = <int>a.cols, lda = leading(a), info = 0
    cdef void* routine = enter(GEQP3, a.kind)
    if a.kind & COMPLEX:
        (<Call10>routine)(&m, &n, a.data, &lda, pivots, tau, work, &lwork, rwork, &info)
    else:
        (<Call9>routine)(&m, &n, a.data, &lda, pivots, tau, work, &lwork, &info)
    release_blas()


cdef int getrf(Matrix a, int* swaps) noexcept nogil:
    """P a = L U, written over a."""
    cdef int m = <int>a.rows, n = <int>a.cols, lda = leading(a), info = 0
    (<Call6>enter(GETRF, a.kind))(&m, &n, a.data, &lda, swaps, &info)
    release_blas()
    return info


cdef int trtri(Matrix a) noexcept nogil:
    """a = a⁻¹ for upper triangular a."""
    cdef char uplo, diag = b"N"
    cdef int n = <int>a.rows, lda = upper(a, &uplo), info = 0
    (<Call6>enter(TRTRI, a.kind))(&uplo, &diag, &n, a.data, &lda, &info)
    release_blas()
    return info


cdef void geqr2(Matrix a, void* tau, void* work) noexcept nogil:
    """a = Q R without blocks, with R written over the upper triangle."""
    cdef int m = <int>a.rows, n = <int>a.cols, lda = leading(a), info = 0
    (<Call7>enter(GEQR2, a.kind))(&m, &n, a.data, &lda, tau, work, &info)
    release_blas()


cdef void geqrt(Matrix a, Matrix t, void* work) noexcept nogil:
    """a = (I − V T Vᴴ) R, with V and R written over a. `work` holds t.rows × a.cols."""
    cdef int m = <int>a.rows, n = <int>a.cols, nb = <int>t.rows, info = 0
    cdef int lda = leading(a), ldt = leading(t)
    require(1 <= nb <= min(m, n) <= t.cols)
    (<Call9>enter(GEQRT, a.kind))(&m, &n, &nb, a.data, &lda, t.data, &ldt, work, &info)
    release_blas()


cdef void gemqrt(Matrix v, Matrix t, bint adjoint, Matrix c, void* work) noexcept nogil:
    """c = (I − V T Vᴴ) c, or with its adjoint. `work` holds t.rows × c.cols."""
    cdef char side = b"L", trans = b"N"
    if adjoint:
        trans = b"C" if c.kind & COMPLEX else b"T"
    cdef int m = <int>c.rows, n = <int>c.cols, k = <int>v.cols, nb = <int>t.rows, info = 0
    cdef int ldv = leading(v), ldt = leading(t), ldc = leading(c)
    require(v.rows == m and 1 <= nb <= k <= t.cols)
    (<Call14>enter(GEMQRT, c.kind))(
        &side, &trans, &m, &n, &k, &nb, v.data, &ldv, t.data, &ldt, c.data, &ldc, work, &info
    )
    release_blas()


cdef int heevd(
    Matrix a, void* w, void* work, int lwork, void* rwork, int lrwork, int* iwork, int liwork
) noexcept nogil:
    """a = V diag(w) Vᴴ from the upper triangle, with V written over a and w ascending."""
    cdef char job = b"V", uplo = b"U"
    cdef int n = <int>a.rows, lda = leading(a), info = 0
    cdef void* routine = enter(HEEVD, a.kind)
    if a.kind & COMPLEX:
        (<Call13>routine)(
            &job, &uplo, &n, a.data, &lda, w, work, &lwork, rwork, &lrwork, iwork, &liwork, &info
        )
    else:
        (<Call11>routine)(&job, &uplo, &n, a.data, &lda, w, work, &lwork, iwork, &liwork, &info)
    release_blas()
    return info


cdef int gesdd(
    Matrix a, void* s, Matrix u, Matrix vh, void* work, int lwork, void* rwork, int* iwork
) noexcept nogil:
    """a = u diag(s) vh, thin, by divide and conquer. Destroys a."""
    cdef char job = b"S"
    cdef int m = <int>a.rows, n = <int>a.cols, info = 0
    cdef int lda = leading(a), ldu = leading(u), ldv = leading(vh)
    cdef void* routine = enter(GESDD, a.kind)
    if a.kind & COMPLEX:
        (<Call15>routine)(
            &job, &m, &n, a.data, &lda, s, u.data, &ldu, vh.data, &ldv,
            work, &lwork, rwork, iwork, &info,
        )
    else:
        (<Call14>routine)(
            &job, &m, &n, a.data, &lda, s, u.data, &ldu, vh.data, &ldv, work, &lwork, iwork, &info
        )
    release_blas()
    return info


cdef int gesvd(Matrix a, void* s, Matrix vh, void* work, int lwork, void* rwork) noexcept nogil:
    """s and vh of the thin SVD a = u diag(s) vh, by QR iteration. Destroys a."""
    cdef char job_u = b"N", job_v = b"S"
    cdef int m = <int>a.rows, n = <int>a.cols, info = 0, ldu = 1
    cdef int lda = leading(a), ldv = leading(vh)
    cdef void* routine = enter(GESVD, a.kind)
    if a.kind & COMPLEX:
        (<Call15>routine)(
            &job_u, &job_v, &m, &n, a.data, &lda, s, work, &ldu, vh.data, &ldv,
            work, &lwork, rwork, &info,
        )
    else:
        (<Call14>routine)(
            &job_u, &job_v, &m, &n, a.data, &lda, s, work, &ldu, vh.data, &ldv, work, &lwork, &info
        )
    release_blas()
    return info
