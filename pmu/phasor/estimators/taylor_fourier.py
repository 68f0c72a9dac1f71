"""The Taylor-Fourier fit (de la O Serna, 2007) of a second-order envelope: class P.

The fit is solved anew at the samples' true offsets from the frame instant, which is why no sample
rate is special. Its carrier and its length follow the frequency, and so do its zeros.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from pmu._kernels import taylor_fourier as kernel
from pmu.arrays import Complexes, Floats
from pmu.phasor.estimators.base import TRACKING_RANGE, Fit, angle_derivatives
from pmu.phasor.window import Instant

_TERMS = 6  # real and imaginary parts of three coefficients
_POINTS_PER_CYCLE = 4096


@dataclass(frozen=True)
class Weighting:
    cycles: float
    weights: Floats  # three functions across the window; the residual is orthogonal to each
    smoothing: float = 0.0  # the phasor is p0 plus this much of p2


def _b_spline() -> tuple[Floats, Floats, Floats]:
    """Time, the quadratic B-spline and its slope. It has triple zeros at DC and each harmonic."""
    u = np.linspace(-1.5, 1.5, 3 * _POINTS_PER_CYCLE + 1)
    middle, to_end = np.abs(u) < 0.5, 1.5 - np.abs(u)
    spline = np.where(middle, 0.75 - u**2, 0.5 * to_end**2)
    return u, spline, np.where(middle, -2 * u, -np.sign(u) * to_end)


@cache
def least_squares() -> Weighting:
    """Each power of u costs one of the zeros, so the phasor is left with single ones."""
    u, spline, _ = _b_spline()
    return Weighting(3, np.array([spline, spline * u, spline * u**2]))


@cache
def double_zeros() -> Weighting:
    """A slope costs no zero, so this also rejects a DC offset or a harmonic that is changing."""
    u, spline, slope = _b_spline()
    return Weighting(3, np.array([spline, spline * u, slope * u]))


@cache
def under_two_cycles() -> Weighting:
    """For frame rates whose latency limit leaves no time for three cycles.

    So short a window has only single zeros. Least squares would lose them, but the window's own
    derivatives keep them.
    """
    bump = np.hanning(_POINTS_PER_CYCLE // 4 + 1)
    window = bump / bump.sum()
    for cycles in (1, 0.5):
        box = np.r_[0.5, np.ones(round(cycles * _POINTS_PER_CYCLE) - 1), 0.5]
        window = np.convolve(window, box)
    window /= window.max()
    u = np.linspace(-0.875, 0.875, len(window))
    slope = np.gradient(window, u)
    # The envelope's mean under the window does not overshoot a step, as p0 would by 9 %.
    smoothing = float(np.average(u**2, weights=window))
    return Weighting(1.75, np.array([window, slope, np.gradient(slope, u)]), smoothing)


class TaylorFourier:
    tolerance_hz = 0.005  # a carrier this close leaves harmonics on the window's zeros

    def __init__(self, weighting: Weighting, nominal_hz: int, sample_rate_hz: float) -> None:
        self._weighting = weighting
        self.range_hz = TRACKING_RANGE * nominal_hz
        longest_s = 2 * self.half_window_s(nominal_hz - self.range_hz)
        longest = math.ceil(1.001 * longest_s * sample_rate_hz) + 1  # a real sample rate drifts
        self._basis, self._weighted = np.empty((2, _TERMS, longest))
        self._gram = np.empty((_TERMS, _TERMS))

    def half_window_s(self, tracked_hz: float) -> float:
        return self._weighting.cycles / 2 / tracked_hz

    def estimate(self, instant: Instant, tracked_hz: float, reference: Sequence[int]) -> Fit:
        coefficients = self.coefficients(instant, tracked_hz)
        offset_hz, rocof = angle_derivatives(
            (p0, p1 * tracked_hz, 2 * p2 * tracked_hz**2)
            for p0, p1, p2 in (coefficients[row].tolist() for row in reference)
        )
        phasors = coefficients[:, 0]
        if self._weighting.smoothing:
            phasors = phasors + self._weighting.smoothing * coefficients[:, 2]
        return Fit(phasors, tracked_hz + offset_hz, rocof)

    def coefficients(self, instant: Instant, carrier_hz: float) -> Complexes:
        """By channel: the RMS phasor p0, then p1 and p2, for time in cycles of the carrier."""
        half_s, weighting = self.half_window_s(carrier_hz), self._weighting
        window = instant.window(-half_s, half_s)
        if not _TERMS <= window.count <= self._basis.shape[1]:
            raise ValueError(f"no window for a carrier of {carrier_hz} Hz")
        span = (window.first, window.count, window.start_s * carrier_hz, window.step_s * carrier_hz)
        out = np.empty((len(window.storage), _TERMS))
        scratch = (self._basis, self._weighted, self._gram)
        kernel.fit(window.storage, *span, weighting.weights, weighting.cycles, *scratch, out)
        return out.view(np.complex128)
