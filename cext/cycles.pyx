# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""A plain DFT and the AC power of each whole cycle in a window."""

from libc.math cimport M_PI, M_SQRT2, cos, sin

include "dot.pxi"
include "tile.pxi"


def cycle_means(
    const double[:, ::1] samples,
    const Py_ssize_t[::1] rows,
    Py_ssize_t first,
    Py_ssize_t count,
    double start,
    double step,
    double[:, :, ::1] out,
):
    """`out[r, k]` gets Re and Im of the RMS phasor of cycle k, its variance, and scratch.

    Time is in cycles from the start of cycle 0: sample n lies at `start + n * step`. The phasor is
    that of the samples less their mean.
    """
    cdef double[TILE] cosines, sines, shares, swings, parts
    cdef Py_ssize_t k, r, n, begin, end, done, size
    cdef double edge, total, unit_real, unit_imag, c, s, offset, real, imag, mean
    with nogil:
        fill_turns(-2 * M_PI * step, cosines, sines)
        out[:, :, :] = 0
        for k in range(out.shape[1]):
            edge = (k - start) / step  # in samples
            done = begin = max(0, <Py_ssize_t>edge)
            end = min(count, <Py_ssize_t>(edge + 1 / step) + 2)
            total = unit_real = unit_imag = 0
            while done < end:
                size = min(<Py_ssize_t>TILE, end - done)
                for n in range(size):
                    # A sample that straddles the cycle's edge counts in part.
                    shares[n] = overlap(done + n - edge, 1 / step)
                    total += shares[n]
                c = M_SQRT2 * cos(2 * M_PI * (start + done * step))
                s = -M_SQRT2 * sin(2 * M_PI * (start + done * step))
                real, imag = dot(shares, cosines, size), dot(shares, sines, size)
                unit_real += real * c - imag * s
                unit_imag += real * s + imag * c
                for r in range(rows.shape[0]):
                    offset = samples[rows[r], first + begin]  # keeps DC out of the rounding
                    for n in range(size):
                        swings[n] = samples[rows[r], first + done + n] - offset
                        parts[n] = shares[n] * swings[n]
                    real, imag = dot(parts, cosines, size), dot(parts, sines, size)
                    out[r, k, 0] += real * c - imag * s
                    out[r, k, 1] += real * s + imag * c
                    out[r, k, 2] += dot(parts, swings, size)
                    out[r, k, 3] += dot(shares, swings, size)
                done += size
            for r in range(rows.shape[0]):
                mean = out[r, k, 3] / total
                out[r, k, 0] = (out[r, k, 0] - mean * unit_real) / total
                out[r, k, 1] = (out[r, k, 1] - mean * unit_imag) / total
                out[r, k, 2] = out[r, k, 2] / total - mean * mean


cdef inline double overlap(double centre, double length) noexcept nogil:
    # How much of a sample's own interval lies between 0 and `length`.
    return max(0.0, min(centre + 0.5, length) - max(centre - 0.5, 0.0))
