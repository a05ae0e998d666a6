"""The binding to BLAS and LAPACK, and the matrices that they take."""
