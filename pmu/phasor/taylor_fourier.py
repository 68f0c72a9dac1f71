"""The Taylor-Fourier fit (de la O Serna, 2007) of one window.

The envelope is a second-order polynomial, fitted over three cycles of the carrier with quadratic
B-spline weights. Those have triple zeros at DC and at every harmonic, so none of the three
coefficients sees them. The fit is solved anew at the samples' true offsets from the frame
instant, which is why no sample rate is special.
"""

import math
from dataclasses import dataclass

import numpy as np

from pmu._kernels import taylor_fourier as kernel
from pmu.arrays import Complexes, Floats
from pmu.stream.buffer import SampleBuffer

CYCLES = 3
_ORDER = 2


def _quadratic_b_spline(points: int) -> Floats:
    distance = np.abs(np.linspace(-1.5, 1.5, points))
    return np.where(distance < 0.5, 0.75 - distance**2, 0.5 * (1.5 - distance) ** 2)


_WINDOW = _quadratic_b_spline(CYCLES * 4096 + 1)


class WindowUnavailableError(Exception):
    """The window reaches outside the samples at hand."""

    def __init__(self, first_index: int, end_index: int) -> None:
        super().__init__(f"needs samples {first_index} to {end_index - 1}")
        self.first_index = first_index
        self.end_index = end_index


@dataclass(frozen=True, slots=True)
class Fit:
    """Angles are those at the window's centre; time is in cycles of the carrier."""

    carrier_hz: float
    samples: Floats  # the window, by channel
    envelopes: Complexes  # by channel: the RMS phasor p0, then p1 and p2
    cycle_phasors: Complexes  # by watched channel and cycle: a plain one-cycle DFT
    cycle_powers: Floats  # by watched channel and cycle: mean square without DC


class TaylorFourier:
    def __init__(self, sample_rate_hz: float, lowest_hz: float, watched: tuple[int, ...]) -> None:
        """Fit carriers from `lowest_hz` up, and give cycle values for the channels `watched`."""
        self._sample_rate_hz = sample_rate_hz
        self._lowest_hz = lowest_hz
        self._watched = watched
        terms = 2 * (_ORDER + 1)
        self._basis = np.empty((terms, 2 * self.reach(lowest_hz)))
        self._weighted = np.empty_like(self._basis)
        self._gram = np.empty((terms, terms))

    def reach(self, carrier_hz: float) -> int:
        """A window takes at most this many samples on each side of its centre."""
        return math.ceil(CYCLES / 2 * self._sample_rate_hz / carrier_hz) + 1

    def fit(self, buffer: SampleBuffer, index: int, fraction: float, carrier_hz: float) -> Fit:
        """Fit the window centred `fraction` of a sample after sample `index`."""
        if not self._lowest_hz <= carrier_hz < self._sample_rate_hz / 2:
            raise ValueError(f"no window for a carrier of {carrier_hz} Hz")
        step = carrier_hz / self._sample_rate_hz
        half = CYCLES / 2 / step
        before, after = math.ceil(fraction - half), math.floor(fraction + half) + 1
        if index + before < buffer.first_index or index + after > buffer.end_index:
            raise WindowUnavailableError(index + before, index + after)

        span = (buffer.column(index + before), after - before, (before - fraction) * step, step)
        envelopes = np.empty((len(buffer.storage), len(self._gram)))
        scratch = (self._basis, self._weighted, self._gram)
        kernel.fit(buffer.storage, *span, _WINDOW, CYCLES, *scratch, envelopes)
        cycles = np.empty((len(self._watched), CYCLES, 3))
        for slot, row in enumerate(self._watched):
            kernel.cycle_means(buffer.storage[row], *span, self._basis, cycles[slot])
        return Fit(
            carrier_hz,
            buffer.view(index + before, index + after),
            envelopes.view(np.complex128),
            cycles[..., :2].view(np.complex128)[..., 0],
            cycles[..., 2],
        )
