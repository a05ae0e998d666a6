from krptt._kernels.matrix cimport Matrix, Scratch


cdef struct Cut:
    # What is asked for. Sizes are squared norms.
    double threshold
    Py_ssize_t cap
    bint exact  # the rank and the error of the SVD, at the cost of one
    # What is found.
    Matrix basis
    double* tails  # tails[j] is the error at rank j, up to the rank of `basis`
    double unseen  # the part of each that is only an upper bound


cdef int orthonormalize(Scratch* scratch, Matrix a, Matrix r, double slack) except -1 nogil
cdef int cut_gram(Scratch* scratch, Matrix gram, Cut* cut) except -1 nogil
cdef int cut_rows(Scratch* scratch, Matrix a, Cut* cut) except -1 nogil
cpdef double inflation(Py_ssize_t rank) noexcept nogil
cdef double noise_of(double* left, double* right, Py_ssize_t rank, int kind) noexcept nogil
