cdef extern from "loops.h" nogil:
    double run_squares(void* x, Py_ssize_t count, bint wide)
    void add_squares(double* out, void* x, Py_ssize_t count, bint wide)
    double run_largest(void* x, Py_ssize_t count, bint wide)
    void keep_largest(double* out, void* x, Py_ssize_t count, bint wide)
    double run_smallest(void* x, Py_ssize_t count, bint nonzero, bint wide)
    void run_scale(void* x, Py_ssize_t count, double first, double second, bint wide)
    void run_add(void* out, void* x, Py_ssize_t count, double re, double im, bint add, bint wide)
    void weigh_rows(
        void* out, Py_ssize_t out_step, void* x, Py_ssize_t x_step, Py_ssize_t* x_offsets,
        Py_ssize_t offset_step, Py_ssize_t offset_unit, void* weights, Py_ssize_t weight_step,
        Py_ssize_t rows, Py_ssize_t count, bint wide,
    )
