# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""A bank of FIR filters with fixed taps."""

include "dot.pxi"


def apply(const double[:, ::1] samples, const double[:, ::1] taps, double[:, ::1] out):
    """Fill `out[c, f]` with the sum of channel c's samples times filter f's taps."""
    cdef Py_ssize_t c, f
    with nogil:
        for f in range(taps.shape[0]):
            for c in range(samples.shape[0]):
                out[c, f] = dot(&taps[f, 0], &samples[c, 0], taps.shape[1])
