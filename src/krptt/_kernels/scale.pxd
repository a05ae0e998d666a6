cimport numpy as cnp

cpdef double sum_squares(cnp.ndarray a) except -1
cpdef cnp.ndarray column_squares(cnp.ndarray a)
cpdef double largest(cnp.ndarray a) except -1
