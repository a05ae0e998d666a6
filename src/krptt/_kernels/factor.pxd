from krptt._kernels.matrix cimport Matrix, Scratch

cdef bint factor_gram(Matrix gram) noexcept nogil
cdef double invert(Scratch* scratch, Matrix r, Matrix inverse, double* growth) except -1 nogil
cdef Matrix* pivoted_r(Scratch* scratch, Matrix a) except NULL nogil
cdef Matrix* pivoted_cholesky(Scratch* scratch, Matrix gram, double tolerance) except NULL nogil
cdef Matrix* right_vectors(Scratch* scratch, Matrix a, double* values) except NULL nogil
