from krptt._kernels.matrix cimport Matrix

cdef void gemm(double alpha, Matrix a, bint conj, Matrix b, double beta, Matrix c) noexcept nogil
cdef void herk(Matrix a, double beta, Matrix c) noexcept nogil
cdef void trmm(Matrix b, Matrix triangle, bint lower) noexcept nogil
cdef int potrf(Matrix a) noexcept nogil
cdef int pstrf(Matrix a, int* pivots, double tolerance, void* work) noexcept nogil
cdef void geqp3(
    Matrix a, int* pivots, void* tau, void* work, int lwork, void* rwork
) noexcept nogil
cdef int trtri(Matrix a) noexcept nogil
cdef void geqr2(Matrix a, void* tau, void* work) noexcept nogil
cdef void geqrt(Matrix a, Matrix t, void* work) noexcept nogil
cdef void gemqrt(Matrix v, Matrix t, bint adjoint, Matrix c, void* work) noexcept nogil
cdef int heevd(
    Matrix a, void* w, void* work, int lwork, void* rwork, int lrwork, int* iwork, int liwork
) noexcept nogil
cdef int gesdd(
    Matrix a, void* s, Matrix u, Matrix vh, void* work, int lwork, void* rwork, int* iwork
) noexcept nogil
cdef int gesvd(Matrix a, void* s, Matrix vh, void* work, int lwork, void* rwork) noexcept nogil
