"""All that is done for each synchrophasor frame.

A frame takes a few microseconds, so these keep the interpreter's lock: it would take longer to
get it back.
"""

cimport cython
from libc.math cimport ceil, floor
from libc.string cimport memset

import numpy as np

include "lanes.pxi"
include "products.pxi"
include "soundness.pxi"
include "table.pxi"

include "window.pxi"
include "taylor_fourier.pxi"
include "filter_bank.pxi"
include "survey.pxi"
include "tracker.pxi"


@cython.final
cdef class Sequences:
    """Completes a frame's phasors, which start with those of the channels."""

    cdef const Py_ssize_t[:, ::1] sets
    cdef const Complex[:, ::1] fortescue
    cdef Py_ssize_t channels

    def __init__(self, Py_ssize_t channels, sets, const Complex[:, ::1] fortescue):
        self.channels, self.fortescue = channels, fortescue
        self.sets = np.array([checked_rows(rows, channels) for rows in sets], np.intp).reshape(-1, 3)

    def complete(self, Complex[::1] phasors, double turns):
        """Turn the channels back by so many turns, and fill in each set's three sequences."""
        cdef Complex turn = turned(-2 * M_PI * turns), value
        cdef Py_ssize_t c, s, k
        if phasors.shape[0] != self.channels + 3 * self.sets.shape[0]:
            raise ValueError("expected a place for each channel and each sequence")
        for c in range(self.channels):
            phasors[c] = phasors[c] * turn
        for s in range(self.sets.shape[0]):
            for k in range(3):
                value = 0
                for c in range(3):
                    value += self.fortescue[k, c] * phasors[self.sets[s, c]]
                phasors[self.channels + 3 * s + k] = value
