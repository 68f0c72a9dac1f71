cdef inline double look_up(const double* table, Py_ssize_t last, double place) noexcept nogil:
    # Linear between entries 0 and `last`. Rounding may put `place` a hair outside them.
    cdef Py_ssize_t slot = max(0, min(<Py_ssize_t>place, last - 1))
    return table[slot] + (place - slot) * (table[slot + 1] - table[slot])
