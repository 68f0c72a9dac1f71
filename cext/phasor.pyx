"""All that is done for each synchrophasor frame.

A frame takes a few microseconds, so these keep the interpreter's lock: it would take longer to
get it back.
"""

cimport cython
from cpython.buffer cimport PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport ceil, floor
from libc.string cimport memset

import numpy as np

cdef object empty = np.empty, COMPLEX = np.dtype(complex), INDEX = np.dtype(np.intp)

include "lanes.pxi"
include "products.pxi"
include "soundness.pxi"
include "table.pxi"

include "window.pxi"
include "taylor_fourier.pxi"
include "filter_bank.pxi"
include "survey.pxi"
include "tracker.pxi"
include "frames.pxi"
