# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Polyphase interpolation at arbitrary positions."""

from libc.math cimport floor

include "dot.pxi"


def interpolate(
    const double[:, ::1] samples,
    Py_ssize_t origin,
    const double[::1] positions,
    const double[:, ::1] table,
    double[::1] taps,
    double[:, ::1] out,
):
    """Fill `out[c, k]` with channel c at column `origin + positions[k]`.

    Row r of `table` is the filter for a fraction r / (rows - 1). `taps` is scratch space.
    """
    cdef Py_ssize_t width = table.shape[1], steps = table.shape[0] - 1
    cdef Py_ssize_t k, c, n, row, first
    cdef double whole, blend
    with nogil:
        for k in range(positions.shape[0]):
            whole = floor(positions[k])
            blend = (positions[k] - whole) * steps
            row = min(<Py_ssize_t>blend, steps - 1)
            blend -= row
            for n in range(width):
                taps[n] = table[row, n] + blend * (table[row + 1, n] - table[row, n])
            first = origin + <Py_ssize_t>whole + 1 - width // 2
            for c in range(samples.shape[0]):
                out[c, k] = dot(&taps[0], &samples[c, first], width)
