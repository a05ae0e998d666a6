cimport numpy as cnp

cpdef cnp.ndarray matmul(cnp.ndarray a, cnp.ndarray b, cnp.ndarray out=*, double alpha=*,
                         double beta=*)
cpdef cnp.ndarray combine(cnp.ndarray a, cnp.ndarray b)
cpdef cnp.ndarray times_triangle(cnp.ndarray a, cnp.ndarray triangle, bint lower, cnp.ndarray out)
cpdef cnp.ndarray inner(cnp.ndarray a, cnp.ndarray b)
cpdef cnp.ndarray gram(cnp.ndarray a)
cpdef cnp.ndarray contiguous(cnp.ndarray a)
