# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Weighted least-squares fit of a polynomial envelope on a carrier, over one window.

Time u is in carrier cycles from the window's centre: sample n lies at `start + n * step`.
"""

from libc.math cimport M_PI, M_SQRT2, cos, sin, sqrt

include "dot.pxi"


def fit(
    const double[:, ::1] samples,
    Py_ssize_t first,
    Py_ssize_t count,
    double start,
    double step,
    const double[::1] window,
    double cycles,
    double[:, ::1] basis,
    double[:, ::1] weighted,
    double[:, ::1] gram,
    double[:, ::1] out,
):
    """Fit x(u) = sqrt(2) Re{(p0 + p1 u + p2 u^2 + ...) exp(2 pi j u)} to every channel.

    `window` tabulates the weights across `cycles`. Row c of `out` gets Re p0, Im p0, Re p1 and
    so on. `basis`, `weighted` and `gram` are scratch space.
    """
    cdef Py_ssize_t terms = out.shape[1], i, j, c
    with nogil:
        fill_basis(count, start, step, window, cycles, basis, weighted)
        for i in range(terms):
            for j in range(i + 1):
                gram[i, j] = dot(&weighted[i, 0], &basis[j, 0], count)
        factorise(gram)
        for c in range(samples.shape[0]):
            for i in range(terms):
                out[c, i] = dot(&weighted[i, 0], &samples[c, first], count)
            solve(gram, &out[c, 0])


def cycle_means(
    const double[::1] samples,
    Py_ssize_t first,
    Py_ssize_t count,
    double start,
    double step,
    const double[:, ::1] basis,
    double[:, ::1] out,
):
    """For each whole cycle of the window just fitted: Re and Im of its DFT, and its AC power."""
    cdef Py_ssize_t cycles = out.shape[0], k, n, begin, end
    cdef double edge, offset, x, share, total, mean, square, real, imag, cosines, sines
    with nogil:
        for k in range(cycles):
            edge = (k - 0.5 * cycles - start) / step  # in samples
            begin = max(0, <Py_ssize_t>edge)
            end = min(count, <Py_ssize_t>(edge + 1 / step) + 2)
            total = mean = square = real = imag = cosines = sines = 0
            offset = samples[first + begin]  # keeps a large DC level out of the rounding
            for n in range(begin, end):
                # A sample that straddles the cycle's edge counts in part.
                share = max(0.0, min(n + 0.5, edge + 1 / step) - max(n - 0.5, edge))
                x = samples[first + n] - offset
                total += share
                mean += share * x
                square += share * x * x
                real += share * x * basis[0, n]
                imag += share * x * basis[1, n]
                cosines += share * basis[0, n]
                sines += share * basis[1, n]
            mean /= total
            out[k, 0] = (real - mean * cosines) / total
            out[k, 1] = (imag - mean * sines) / total
            out[k, 2] = square / total - mean * mean


cdef void fill_basis(
    Py_ssize_t count,
    double start,
    double step,
    const double[::1] window,
    double cycles,
    double[:, ::1] basis,
    double[:, ::1] weighted,
) noexcept nogil:
    cdef Py_ssize_t last = window.shape[0] - 1, n, i, slot
    cdef double real = M_SQRT2 * cos(2 * M_PI * start), imag = M_SQRT2 * sin(2 * M_PI * start)
    cdef double turn_real = cos(2 * M_PI * step), turn_imag = sin(2 * M_PI * step)
    cdef double scale = last / cycles, u, place, weight, power
    for n in range(count):
        u = start + n * step
        place = u * scale + 0.5 * last
        slot = max(0, min(<Py_ssize_t>place, last - 1))
        weight = window[slot] + (place - slot) * (window[slot + 1] - window[slot])
        power = 1
        for i in range(0, basis.shape[0], 2):
            basis[i, n] = power * real
            basis[i + 1, n] = -power * imag
            weighted[i, n] = weight * basis[i, n]
            weighted[i + 1, n] = weight * basis[i + 1, n]
            power *= u
        real, imag = real * turn_real - imag * turn_imag, real * turn_imag + imag * turn_real


cdef void factorise(double[:, ::1] gram) noexcept nogil:
    # Cholesky, in place in the lower triangle.
    cdef Py_ssize_t i, j
    for i in range(gram.shape[0]):
        for j in range(i):
            gram[i, j] = (gram[i, j] - dot(&gram[i, 0], &gram[j, 0], j)) / gram[j, j]
        gram[i, i] = sqrt(gram[i, i] - dot(&gram[i, 0], &gram[i, 0], i))


cdef void solve(const double[:, ::1] factor, double* values) noexcept nogil:
    cdef Py_ssize_t size = factor.shape[0], i, j
    for i in range(size):
        values[i] = (values[i] - dot(&factor[i, 0], values, i)) / factor[i, i]
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            values[i] -= factor[j, i] * values[j]
        values[i] /= factor[i, i]
