from krptt._kernels.matrix cimport Matrix

cdef int householder(Matrix a, Matrix* q, Matrix r) except -1 nogil
