# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""FIR filters on a carrier, with their taps taken from tables at the samples' true times."""

from libc.math cimport M_PI, M_SQRT2, cos, sin

include "dot.pxi"
include "table.pxi"
include "tile.pxi"


def apply(
    const double[:, ::1] samples,
    const Py_ssize_t[::1] rows,
    Py_ssize_t first,
    Py_ssize_t count,
    double start_s,
    double step_s,
    double carrier_hz,
    const double[:, ::1] filters,
    double length_s,
    double[:, :, ::1] out,
):
    """Sum sqrt(2) x(t) h(t) exp(-2 pi j carrier t), for each of `rows` and each filter h.

    Sample n lies at t = `start_s + n * step_s`, and each filter is tabulated across `length_s`,
    centred on 0. `out[r, f]` gets Re and Im of the sum, over the sum of the first filter's taps.
    """
    cdef double[TILE] cosines, sines, real_taps, imag_taps
    cdef Py_ssize_t last = filters.shape[1] - 1, done = 0, size, n, f, r
    cdef double radians_per_s = -2 * M_PI * carrier_hz, scale = last / length_s
    cdef double gain = 0, time_s, place, c, s, tap, total, real, imag
    with nogil:
        fill_turns(radians_per_s * step_s, cosines, sines)
        out[:, :, :] = 0
        while done < count:
            size = min(<Py_ssize_t>TILE, count - done)
            time_s = start_s + done * step_s
            place = time_s * scale + 0.5 * last
            c, s = cos(radians_per_s * time_s), sin(radians_per_s * time_s)
            for f in range(filters.shape[0]):
                total = 0
                for n in range(size):
                    tap = look_up(&filters[f, 0], last, place + n * (step_s * scale))
                    real_taps[n], imag_taps[n] = tap * cosines[n], tap * sines[n]
                    total += tap
                if f == 0:
                    gain += total
                for r in range(rows.shape[0]):
                    real = dot(real_taps, &samples[rows[r], first + done], size)
                    imag = dot(imag_taps, &samples[rows[r], first + done], size)
                    out[r, f, 0] += real * c - imag * s
                    out[r, f, 1] += real * s + imag * c
            done += size
        for r in range(rows.shape[0]):
            for f in range(filters.shape[0]):
                out[r, f, 0] *= M_SQRT2 / gain
                out[r, f, 1] *= M_SQRT2 / gain
