cdef inline double dot(const double* a, const double* b, Py_ssize_t count) noexcept nogil:
    # Eight running sums, so that each addition need not wait for the one before.
    cdef double[8] sums = [0, 0, 0, 0, 0, 0, 0, 0]
    cdef Py_ssize_t whole = count // 8, n, k
    for n in range(whole):
        for k in range(8):
            sums[k] += a[8 * n + k] * b[8 * n + k]
    for n in range(8 * whole, count):
        sums[0] += a[n] * b[n]
    return ((sums[0] + sums[1]) + (sums[2] + sums[3])) + ((sums[4] + sums[5]) + (sums[6] + sums[7]))
