cdef inline double dot(const double* a, const double* b, Py_ssize_t count) noexcept nogil:
    # Four running sums, so that each addition need not wait for the one before.
    cdef double s0 = 0, s1 = 0, s2 = 0, s3 = 0
    cdef Py_ssize_t n = 0
    while n + 4 <= count:
        s0 += a[n] * b[n]
        s1 += a[n + 1] * b[n + 1]
        s2 += a[n + 2] * b[n + 2]
        s3 += a[n + 3] * b[n + 3]
        n += 4
    while n < count:
        s0 += a[n] * b[n]
        n += 1
    return (s0 + s1) + (s2 + s3)
