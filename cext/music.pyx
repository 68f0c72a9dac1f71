"""The small, dense work of MUSIC in one band of a few dozen samples."""

include "lanes.pxi"

cdef enum:
    MAX_SIZE = 96  # of a band's series, a snapshot, or a set of columns

cdef double NO_NEWS = 1e-14  # a column with no more of its length its own adds nothing


def thin(
    const double[::1] samples, const double[::1] taps, double radians, double first_time,
    Complex[::1] out,
):
    """Shift down by `radians` a sample, filter, and keep one result for each third of the taps.

    The first sample lies at `first_time`, in samples.
    """
    cdef Py_ssize_t hop = taps.shape[0] // 3
    if samples.shape[0] < (out.shape[0] + 2) * hop:
        raise ValueError(f"expected {(out.shape[0] + 2) * hop} samples, got {samples.shape[0]}")
    with nogil:
        filter_band(&samples[0], &taps[0], hop, radians, first_time, &out[0], out.shape[0])


cdef vectorised filter_band(
    const double* samples, const double* taps, Py_ssize_t hop, double radians, double first_time,
    Complex* out, Py_ssize_t count,
) noexcept nogil:
    cdef Turns turns, weights
    cdef Py_ssize_t done = 0, size, n, k
    cdef Complex turn, stride = turned(-radians * hop)
    fill_turns(&turns, -radians)
    for k in range(count):
        out[k] = 0
    while done < 3 * hop:
        size, turn = min(<Py_ssize_t>TILE, 3 * hop - done), turned(-radians * (first_time + done))
        for n in range(size):
            weights.cosines[n] = taps[done + n] * turns.cosines[n]
            weights.sines[n] = taps[done + n] * turns.sines[n]
        for k in range(count):
            out[k] += turn * demodulated(samples + k * hop + done, &weights, size)
            turn = turn * stride
        done += size


def fill_waves(const double[::1] times, const double[::1] bins, Complex[:, ::1] out):
    """`out[k, n]` gets exp(2 pi j `bins[k]` `times[n]`). The times are evenly spaced."""
    cdef Py_ssize_t last = times.shape[0] - 1, k, n
    cdef Complex step
    for k in range(bins.shape[0]):
        out[k, 0] = turned(2 * M_PI * bins[k] * times[0])
        step = turned(2 * M_PI * bins[k] * (times[last] - times[0]) / last)
        for n in range(last):
            out[k, n + 1] = out[k, n] * step


def descend(const double[:, ::1] noise_space, double most_step, double[::1] radians):
    """Three steps of Gauss-Newton, down into the null nearest each of `radians`.

    A row of `noise_space` goes with the cosines at lags 1/2, 3/2 and so on, and then their sines.
    """
    cdef Py_ssize_t half = noise_space.shape[1] // 2, k, n, row
    cdef double[MAX_SIZE] steering, slopes
    cdef double value, slope, along, weight
    cdef Complex turn, step
    if 2 * half > MAX_SIZE:
        raise ValueError(f"expected up to {MAX_SIZE} columns")
    for k in range(radians.shape[0]):
        for _ in range(3):
            turn, step = turned(radians[k] / 2), turned(radians[k])
            for n in range(half):
                steering[n], steering[half + n] = turn.real, turn.imag
                slopes[n], slopes[half + n] = -(n + 0.5) * turn.imag, (n + 0.5) * turn.real
                turn = turn * step
            along = weight = 0
            for row in range(noise_space.shape[0]):
                value = dot(&noise_space[row, 0], steering, 2 * half)
                slope = dot(&noise_space[row, 0], slopes, 2 * half)
                along, weight = along + slope * value, weight + slope * slope
            radians[k] -= max(-most_step, min(along / weight, most_step))


def least_squares(Complex[:, ::1] columns, Complex[::1] left, Complex[::1] out):
    """Fill `out` with how much of each row of `columns` best makes up `left`. Gives the misfit.

    Both inputs are overwritten. It is Gram-Schmidt, done twice so that close columns stay exact.
    """
    cdef Py_ssize_t count = columns.shape[0], length = left.shape[0], k, j
    cdef Complex[MAX_SIZE][MAX_SIZE] shares  # of each unit vector, in each column and in `left`
    cdef double before, after = 0
    cdef Complex* vector
    if count >= MAX_SIZE or columns.shape[1] != length or out.shape[0] != count:
        raise ValueError(f"expected under {MAX_SIZE} columns of {length}, and a result for each")
    for k in range(count + 1):
        vector = &columns[k, 0] if k < count else &left[0]
        before = sqrt(dot(<double*>vector, <double*>vector, 2 * length))
        for j in range(k):
            shares[k][j] = take_out(&columns[j, 0], vector, length)
        for j in range(k):
            shares[k][j] += take_out(&columns[j, 0], vector, length)
        after = sqrt(dot(<double*>vector, <double*>vector, 2 * length))
        shares[k][k] = 1 / after if after > NO_NEWS * before else 0
        for j in range(length):
            vector[j] = vector[j] * shares[k][k]
    for k in range(count - 1, -1, -1):
        out[k] = shares[count][k] * shares[k][k]
        for j in range(k):
            shares[count][j] -= shares[k][j] * out[k]
    return after * after


cdef inline Complex take_out(const Complex* unit, Complex* vector, Py_ssize_t length) noexcept:
    cdef Complex share = 0
    cdef Py_ssize_t n
    for n in range(length):
        share += pair(unit[n].real, -unit[n].imag) * vector[n]
    for n in range(length):
        vector[n] -= share * unit[n]
    return share
