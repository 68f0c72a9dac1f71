"""Sends one frame to many sockets, giving up the interpreter's lock only once."""

from libc.errno cimport errno

cdef extern from "<sys/socket.h>" nogil:
    enum:
        MSG_DONTWAIT
        MSG_NOSIGNAL
    ssize_t send(int descriptor, const void *data, size_t size, int flags)


def send_to_each(
    const Py_ssize_t[::1] descriptors, const unsigned char[::1] data, Py_ssize_t[::1] out
):
    """`out` gets the bytes that each socket took, or its error's number negated. Nothing waits."""
    cdef Py_ssize_t n, sent
    with nogil:
        for n in range(descriptors.shape[0]):
            sent = send(<int>descriptors[n], &data[0], data.shape[0], MSG_DONTWAIT | MSG_NOSIGNAL)
            out[n] = sent if sent >= 0 else -errno
