from libc.math cimport cos, sin

cdef enum:
    TILE = 256  # samples taken at a time, so that a window of any length needs no more room


cdef inline void fill_turns(double radians, double* cosines, double* sines) noexcept nogil:
    # exp(j n radians) across one tile. Each tile's sums are then turned to where it starts.
    cdef double turn_real = cos(radians), turn_imag = sin(radians), c = 1, s = 0
    cdef Py_ssize_t n
    for n in range(TILE):
        cosines[n], sines[n] = c, s
        c, s = c * turn_real - s * turn_imag, c * turn_imag + s * turn_real
