# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Weighted fit of a polynomial envelope on a carrier, over one window.

Time u is in carrier cycles from the window's centre: sample n lies at `start + n * step`.
"""

from libc.math cimport M_PI, M_SQRT2, cos, fabs, sin

include "dot.pxi"
include "table.pxi"


def fit(
    const double[:, ::1] samples,
    Py_ssize_t first,
    Py_ssize_t count,
    double start,
    double step,
    const double[:, ::1] weights,
    double cycles,
    double[:, ::1] basis,
    double[:, ::1] weighted,
    double[:, ::1] gram,
    double[:, ::1] out,
):
    """Fit x(u) = sqrt(2) Re{(p0 + p1 u + p2 u^2 + ...) exp(2 pi j u)} to every channel.

    Each row of `weights` tabulates a function across `cycles`, and the residual is made orthogonal
    to each of them on the carrier. Row c of `out` gets Re p0, Im p0, Re p1 and so on. `basis`,
    `weighted` and `gram` are scratch space.
    """
    cdef Py_ssize_t terms = out.shape[1], i, j, c
    with nogil:
        fill_basis(count, start, step, weights, cycles, basis, weighted)
        for i in range(terms):
            for j in range(terms):
                gram[i, j] = dot(&weighted[i, 0], &basis[j, 0], count)
        for c in range(samples.shape[0]):
            for i in range(terms):
                out[c, i] = dot(&weighted[i, 0], &samples[c, first], count)
        solve(gram, out)


cdef void fill_basis(
    Py_ssize_t count,
    double start,
    double step,
    const double[:, ::1] weights,
    double cycles,
    double[:, ::1] basis,
    double[:, ::1] weighted,
) noexcept nogil:
    cdef Py_ssize_t last = weights.shape[1] - 1, n, k
    cdef double real = M_SQRT2 * cos(2 * M_PI * start), imag = M_SQRT2 * sin(2 * M_PI * start)
    cdef double turn_real = cos(2 * M_PI * step), turn_imag = sin(2 * M_PI * step)
    cdef double scale = last / cycles, u, weight, power
    for n in range(count):
        u = start + n * step
        power = 1
        for k in range(weights.shape[0]):
            weight = look_up(&weights[k, 0], last, u * scale + 0.5 * last)
            basis[2 * k, n] = power * real
            basis[2 * k + 1, n] = -power * imag
            weighted[2 * k, n] = weight * real
            weighted[2 * k + 1, n] = -weight * imag
            power *= u
        real, imag = real * turn_real - imag * turn_imag, real * turn_imag + imag * turn_real


cdef void solve(double[:, ::1] matrix, double[:, ::1] sides) noexcept nogil:
    # Gauss-Jordan with partial pivoting. Each row of `sides` is a right-hand side, solved in place.
    cdef Py_ssize_t size = matrix.shape[0], i, j, k, c, pivot
    cdef double factor
    for k in range(size):
        pivot = k
        for i in range(k + 1, size):
            if fabs(matrix[i, k]) > fabs(matrix[pivot, k]):
                pivot = i
        for j in range(size):
            matrix[k, j], matrix[pivot, j] = matrix[pivot, j], matrix[k, j]
        for c in range(sides.shape[0]):
            sides[c, k], sides[c, pivot] = sides[c, pivot], sides[c, k]
        for i in range(size):
            if i != k:
                factor = matrix[i, k] / matrix[k, k]
                for j in range(k, size):
                    matrix[i, j] -= factor * matrix[k, j]
                for c in range(sides.shape[0]):
                    sides[c, i] -= factor * sides[c, k]
    for c in range(sides.shape[0]):
        for k in range(size):
            sides[c, k] /= matrix[k, k]
