from krptt._kernels.matrix cimport Matrix, Scratch, packed


# A stored core (left, size, right) in C order.
cdef struct Core:
    char* data
    Py_ssize_t left, size, right
    int kind


cdef inline Matrix tall(Core core) noexcept nogil:
    return packed(core.data, core.left * core.size, core.right, core.kind)


cdef inline Matrix wide(Core core) noexcept nogil:
    return packed(core.data, core.left, core.size * core.right, core.kind)


cdef Core* read_cores(Scratch* scratch, cores) except NULL
cdef bint has_tiny_entries(Core core) noexcept nogil
