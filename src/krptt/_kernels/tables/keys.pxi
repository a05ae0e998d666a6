# A hash table that gives consecutive numbers to the distinct rows of integer arrays.
# A row is known by its key: two sums of its entries, with random weights, modulo 2**64.

cdef struct Key:
    cnp.uint64_t first, second


cdef void* data_of(cnp.ndarray a, int type_number, int ndim) except NULL:
    if not (cnp.PyArray_EquivTypenums(cnp.PyArray_TYPE(a), type_number) and a.ndim == ndim
            and cnp.PyArray_ISCARRAY(a)):
        raise TypeError("a table needs contiguous arrays of its own types")
    return a.data


cdef Key* keys_in(cnp.ndarray a) except NULL:
    cdef Key* keys = <Key*>data_of(a, cnp.NPY_UINT64, 2)
    if a.shape[1] != 2:
        raise ValueError("a key has two words")
    return keys


def keys_of(cnp.ndarray rows not None, cnp.ndarray weights not None):
    """The (m, 2) keys of (m, d) rows, for (d, 2) weights."""
    cdef Py_ssize_t j, k, count = len(rows), width = len(weights)
    rows = np.ascontiguousarray(rows, np.intp).reshape(count, width)
    cdef const Py_ssize_t* entries = <const Py_ssize_t*>rows.data
    cdef const Key* factors = keys_in(weights)
    cdef cnp.ndarray found = np.empty((count, 2), np.uint64)
    cdef Key* keys = <Key*>found.data
    cdef Key key
    with nogil:
        for j in range(count):
            key = Key(0, 0)
            for k in range(width):
                key.first += <cnp.uint64_t>entries[j * width + k] * factors[k].first
                key.second += <cnp.uint64_t>entries[j * width + k] * factors[k].second
            keys[j] = key
    return found


# A slot holds 0, or 1 plus a row in its low bits. Its high bits repeat some bits of that row's key,
# so that a search passes most other keys without reading them from memory.
cdef enum:
    ROW_BITS = 24
    ROW_MASK = (1 << 24) - 1
    AHEAD = 16  # how many keys early a slot is fetched

cdef extern from *:
    """
    #ifdef __GNUC__
    #define krptt_prefetch(address) __builtin_prefetch(address)
    #else
    #define krptt_prefetch(address) ((void)(address))
    #endif
    """
    void prefetch "krptt_prefetch"(const void* address) noexcept nogil


cdef inline size_t first_slot(Key key) noexcept nogil:
    """The keys of a grid form a lattice. Without mixing, they would crowd into a few runs."""
    return ((key.first ^ (key.second >> 29)) * 0x9E3779B97F4A7C15ULL) >> 32


cdef inline cnp.uint32_t tag_of(Key key) noexcept nogil:
    return <cnp.uint32_t>(key.first >> 56) << ROW_BITS


cdef inline size_t slot_of(
    const cnp.uint32_t* table, size_t mask, const Key* known, Key key
) noexcept nogil:
    """The slot that holds the key, or else the empty one in which it belongs."""
    cdef size_t slot = first_slot(key) & mask
    cdef const Key* other
    while table[slot]:
        if (table[slot] ^ tag_of(key)) <= ROW_MASK:
            other = known + (table[slot] & ROW_MASK) - 1
            if other.first == key.first and other.second == key.second:
                break
        slot = (slot + 1) & mask
    return slot


def number_keys(cnp.ndarray slots not None, cnp.ndarray stored not None, Py_ssize_t count,
                cnp.ndarray keys not None):
    """Looks `keys` up among the first `count` rows of `stored`, and appends the new ones.

    The number of `slots` is a power of two. Returns the row of each key, and the positions of the
    new keys. Once `stored` is full, new keys get the numbers beyond its end and are forgotten.
    """
    cdef cnp.uint32_t* table = <cnp.uint32_t*>data_of(slots, cnp.NPY_UINT32, 1)
    cdef Key* known = keys_in(stored)
    cdef const Key* given = keys_in(keys)
    cdef size_t slot, mask = len(slots) - 1
    cdef Py_ssize_t j, row, new = 0, room = len(stored), asked = len(keys)
    if mask & (mask + 1) or not 0 <= count <= room < min(len(slots), <Py_ssize_t>ROW_MASK):
        raise ValueError("the slots do not fit the stored keys")
    cdef cnp.ndarray numbers = np.empty(asked, np.intp), positions = np.empty(asked, np.intp)
    cdef Py_ssize_t* number = <Py_ssize_t*>numbers.data
    cdef Py_ssize_t* position = <Py_ssize_t*>positions.data
    with nogil:
        for j in range(asked):
            if j + AHEAD < asked:
                prefetch(table + (first_slot(given[j + AHEAD]) & mask))
            slot = slot_of(table, mask, known, given[j])
            row = <Py_ssize_t>(table[slot] & ROW_MASK) - 1
            if row < 0:
                row, position[new] = count + new, j
                new += 1
                if row < room:
                    known[row], table[slot] = given[j], tag_of(given[j]) | <cnp.uint32_t>(row + 1)
            number[j] = row
    return numbers, positions[:new]
