# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Blocks 1 to 4 of the IEC 61000-4-15 flickermeter, on one voltage.

A filter is a cascade of sections. Each has the row b0, b1, b2, a1, a2 of coefficients, and a row
of two delays, in transposed direct form II. All state is updated in place.
"""

from libc.math cimport sqrt


def demodulate(
    const double[::1] samples,
    const double[:, ::1] low_pass,
    double[:, ::1] delays,
    Py_ssize_t first,
    Py_ssize_t step,
    double[::1] out,
):
    """Square and filter every sample, and keep every `step`th result from number `first` on."""
    cdef Py_ssize_t n, kept = 0
    cdef double value
    with nogil:
        for n in range(samples.shape[0]):
            value = cascade(low_pass, delays, samples[n] * samples[n])
            if n == first + kept * step and kept < out.shape[0]:
                out[kept] = value
                kept += 1


def perceive(
    double[::1] values,
    double level_rms,
    double level_gain,
    const double[:, ::1] weighting,
    double[:, ::1] weighting_delays,
    const double[:, ::1] smoothing,
    double[:, ::1] smoothing_delays,
):
    """Turn those mean squares into Pinst, in place. Returns the new smoothed RMS level."""
    cdef Py_ssize_t n
    cdef double seen
    with nogil:
        for n in range(values.shape[0]):
            level_rms += level_gain * (sqrt(max(values[n], 0.0)) - level_rms)
            # The weighting blocks DC. Taking the 1 off first lets it start at rest.
            seen = cascade(weighting, weighting_delays, values[n] / (level_rms * level_rms) - 1)
            values[n] = cascade(smoothing, smoothing_delays, seen * seen)
    return level_rms


cdef inline double cascade(
    const double[:, ::1] sections, double[:, ::1] delays, double value
) noexcept nogil:
    cdef Py_ssize_t k
    cdef double result
    for k in range(sections.shape[0]):
        result = sections[k, 0] * value + delays[k, 0]
        delays[k, 0] = sections[k, 1] * value - sections[k, 3] * result + delays[k, 1]
        delays[k, 1] = sections[k, 2] * value - sections[k, 4] * result
        value = result
    return value
