# The choice of vector instructions, for the micro-kernels and the plain loops in simd/.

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
        double run_squares(void* x, Py_ssize_t count, bint is_double) noexcept nogil
        void add_squares(double* out, void* x, Py_ssize_t count, bint is_double) noexcept nogil
        double run_largest(void* x, Py_ssize_t count, bint is_double) noexcept nogil
        void keep_largest(double* out, void* x, Py_ssize_t count, bint is_double) noexcept nogil
        double run_smallest(void* x, Py_ssize_t count, bint nonzero, bint is_double) noexcept nogil
        void run_scale(
            void* x, Py_ssize_t count, double first, double second, bint is_double
        ) noexcept nogil
        void run_add(
            void* out, void* x, Py_ssize_t count, double re, double im, bint add, bint is_double
        ) noexcept nogil
        void weigh_rows(
            void* out, Py_ssize_t out_step, void* x, Py_ssize_t x_step, Py_ssize_t* x_offsets,
            Py_ssize_t offset_step, Py_ssize_t offset_unit, void* weights, Py_ssize_t weight_step,
            Py_ssize_t rows, Py_ssize_t count, bint is_double,
        ) noexcept nogil
        Py_ssize_t tile_bytes, panel_bytes, panel_depth
        krptt_multiplier micro[2]
        krptt_packer strips[2]
        krptt_multiplier short_wide[2]
        krptt_splitter gemm3m[2]
        void transpose(
            double*, Py_ssize_t, double*, Py_ssize_t, Py_ssize_t, Py_ssize_t
        ) noexcept nogil


# The kernels in use.
cdef krptt_kernels simd


cdef extern from "simd/kernels.h":
    const krptt_kernels* krptt_kernels_at(int level)

SIMD_LEVELS = ("none", "avx2", "avx512")
_simd_level = SIMD_LEVELS[0]


def simd_level():
    """The instruction set in use."""
    return _simd_level


def limit_simd(widest):
    """Use the widest kernels up to this level that can run here. No kernel may be running."""
    global simd, _simd_level
    if widest not in SIMD_LEVELS:
        raise ValueError(f"KRPTT_SIMD must be 'avx512', 'avx2' or 'none', got {widest!r}")
    cdef int index = SIMD_LEVELS.index(widest)
    while krptt_kernels_at(index) == NULL:
        index -= 1
    simd, _simd_level = krptt_kernels_at(index)[0], SIMD_LEVELS[index]


try:
    limit_simd(os.environ.get("KRPTT_SIMD", "").strip().lower() or SIMD_LEVELS[2])
except ValueError as error:
    raise ImportError(str(error)) from None
