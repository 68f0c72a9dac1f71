"""Sends one frame to many sockets, giving up the interpreter's lock only once."""

from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.errno cimport errno

cdef extern from "<sys/socket.h>" nogil:
    enum:
        MSG_DONTWAIT
        MSG_NOSIGNAL
    ssize_t send(int descriptor, const void *data, size_t size, int flags)


def send_to_each(list descriptors, bytes data not None):
    """The bytes that each socket took, or its error's number negated. Nothing waits."""
    cdef Py_ssize_t count = len(descriptors), size = len(data), n, sent
    cdef const char* start = data
    cdef Py_ssize_t* numbers = <Py_ssize_t*>PyMem_Malloc((count + 1) * sizeof(Py_ssize_t))
    if not numbers:
        raise MemoryError
    try:
        for n in range(count):
            numbers[n] = descriptors[n]
        with nogil:
            for n in range(count):
                sent = send(<int>numbers[n], start, size, MSG_DONTWAIT | MSG_NOSIGNAL)
                numbers[n] = sent if sent >= 0 else -errno
        return [numbers[n] for n in range(count)]
    finally:
        PyMem_Free(numbers)
