"""Names for the array types that cross module boundaries, and two helpers for them."""

from functools import lru_cache
from itertools import count

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Bools = NDArray[np.bool_]
Indices = NDArray[np.intp]


@lru_cache(maxsize=1024)
def fast_length(length: int, direction: int) -> int:
    """The nearest, going up (1) or down (-1), that has only factors which suit the FFT."""
    return next(near for near in count(length, direction) if pow(2 * 3 * 5 * 7, 32, near) == 0)


def true_runs(marked: Bools) -> tuple[Indices, Indices]:
    """Where each run of true values starts, and where it has ended."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    return edges[::2], edges[1::2]
