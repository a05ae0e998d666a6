cdef extern from "simd/kernels.h" nogil:
    enum:
        KRPTT_COMPLEX, KRPTT_CONJUGATE_A, KRPTT_TILE_DEPTH

    ctypedef struct krptt_product:
        Py_ssize_t m, n, k, a_row, a_col, b_row, c_row
        double alpha, beta
        const void* a
        const void* b
        const void* ahead
        void* c
        int shape

    ctypedef void (*krptt_multiplier)(krptt_product*) noexcept nogil
    ctypedef void (*krptt_packer)(krptt_product*, void*) noexcept nogil
    ctypedef int (*krptt_splitter)(krptt_product*, Py_ssize_t) noexcept nogil

    ctypedef struct krptt_kernels:
        double run_squares(void* x, Py_ssize_t count, bint wide) noexcept nogil
        void add_squares(double* out, void* x, Py_ssize_t count, bint wide) noexcept nogil
        double run_largest(void* x, Py_ssize_t count, bint wide) noexcept nogil
        void keep_largest(double* out, void* x, Py_ssize_t count, bint wide) noexcept nogil
        double run_smallest(void* x, Py_ssize_t count, bint nonzero, bint wide) noexcept nogil
        void run_scale(
            void* x, Py_ssize_t count, double first, double second, bint wide
        ) noexcept nogil
        void run_add(
            void* out, void* x, Py_ssize_t count, double re, double im, bint add, bint wide
        ) noexcept nogil
        void weigh_rows(
            void* out, Py_ssize_t out_step, void* x, Py_ssize_t x_step, Py_ssize_t* x_offsets,
            Py_ssize_t offset_step, Py_ssize_t offset_unit, void* weights, Py_ssize_t weight_step,
            Py_ssize_t rows, Py_ssize_t count, bint wide,
        ) noexcept nogil
        Py_ssize_t tile_bytes, panel_bytes, panel_depth
        krptt_multiplier micro[2]
        krptt_packer strips[2]
        krptt_multiplier wide[2]
        krptt_splitter by_three[2]
        void transpose(
            double*, Py_ssize_t, double*, Py_ssize_t, Py_ssize_t, Py_ssize_t
        ) noexcept nogil


# The kernels in use.
cdef krptt_kernels simd
