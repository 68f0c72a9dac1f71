# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Loops over one voltage, cycle by cycle.

Positions are in samples. The cycle's length is tabulated: `periods[k]` holds at `k * spacing`.
"""

from libc.math cimport M_PI, atan, cos, fabs, floor, isfinite, sin

include "table.pxi"

# A cycle's phase is believed if its fundamental has this share of the power, and the power is
# within this share of the last cycle's. The edge of a dip would pull the next start away.
cdef double MIN_FUNDAMENTAL_SHARE = 0.2
cdef double MAX_POWER_CHANGE = 0.1


def mean_squares(
    const double[::1] samples,
    const double[::1] periods,
    double spacing,
    double until,
    double[::1] state,
    double[:, ::1] out,
):
    """One row of `out` for each cycle that starts before `until`, and whose samples are there.

    Cycles start half a cycle apart, on zero crossings of the fundamental. A row holds the start,
    the length, and the mean square of each half. `state` holds the next start and the last mean
    square, which is negative before the first cycle. Returns the number of rows.
    """
    cdef Py_ssize_t rows = 0
    cdef double start, period, early, late, power, real, imag, shift
    cdef bint first
    with nogil:
        while state[0] < until and rows < out.shape[0]:
            start = state[0]
            period = period_at(periods, start / spacing + 0.5)
            if start + period + 1 >= samples.shape[0]:
                break
            early = mean_square(&samples[0], start, start + period / 2)
            late = mean_square(&samples[0], start + period / 2, start + period)
            power, first, shift = (early + late) / 2, state[1] < 0, 0
            if first or fabs(power - state[1]) < MAX_POWER_CHANGE * power:
                real, imag = fundamental(&samples[0], start, period)
                if 2 * (real * real + imag * imag) > MIN_FUNDAMENTAL_SHARE * power:
                    shift = -atan(real / imag) / (2 * M_PI)
            state[1] = power if isfinite(power) else 0
            if first:  # it only served to find a crossing
                state[0] += period * (shift if shift >= 0 else shift + 0.5)
                continue
            out[rows, 0], out[rows, 1], out[rows, 2], out[rows, 3] = start, period, early, late
            state[0] += period * (0.5 + shift)
            rows += 1
    return rows


def departures(
    const double[::1] samples,
    const double[::1] periods,
    double spacing,
    Py_ssize_t first,
    double[::1] out,
):
    """How far each sample from `first` on lies outside those a cycle before and a cycle after.

    Both samples around each of those two instants count, so that a steep edge which recurs every
    cycle shows nothing. It is 0 where any of them is absent.
    """
    cdef Py_ssize_t n, whole
    cdef double a, b, c, d, value
    with nogil:
        for n in range(first, first + out.shape[0]):
            whole = <Py_ssize_t>period_at(periods, n / spacing)
            out[n - first] = 0
            if n > whole and n + whole + 1 < samples.shape[0]:
                a, b = samples[n - whole - 1], samples[n - whole]
                c, d = samples[n + whole], samples[n + whole + 1]
                value = samples[n]
                if isfinite(a + b + c + d + value):
                    out[n - first] = value - max(
                        min(min(a, b), min(c, d)), min(value, max(max(a, b), max(c, d)))
                    )


cdef inline double period_at(const double[::1] periods, double place) noexcept nogil:
    cdef Py_ssize_t last = periods.shape[0] - 1
    return look_up(&periods[0], last, max(0.0, min(place, <double>last)))


cdef inline double square_up_to(const double* pair, double part) noexcept nogil:
    # The integral of the square, taken as linear from one sample to the next.
    return part * (pair[0] * pair[0] + 0.5 * part * (pair[1] * pair[1] - pair[0] * pair[0]))


cdef double mean_square(const double* samples, double start, double end) noexcept nogil:
    cdef Py_ssize_t first = <Py_ssize_t>floor(start), last = <Py_ssize_t>floor(end), n
    cdef double total = 0.5 * (samples[last] * samples[last] - samples[first] * samples[first])
    for n in range(first, last):
        total += samples[n] * samples[n]
    total += square_up_to(samples + last, end - last) - square_up_to(samples + first, start - first)
    return max(total, 0.0) / (end - start)


cdef (double, double) fundamental(
    const double* samples, double start, double period
) noexcept nogil:
    # The mean products with a cosine and a sine that start with the cycle. The samples at its ends
    # lie near zero once it is aligned, so that they need no fractional weights.
    cdef Py_ssize_t first = <Py_ssize_t>floor(start) + 1, n
    cdef double step = 2 * M_PI / period, turn_c = cos(step), turn_s = sin(step)
    cdef double c = cos((first - start) * step), s = sin((first - start) * step)
    cdef double real = 0, imag = 0
    for n in range(first, <Py_ssize_t>floor(start + period) + 1):
        real += samples[n] * c
        imag += samples[n] * s
        c, s = c * turn_c - s * turn_s, c * turn_s + s * turn_c
    return real / period, imag / period
