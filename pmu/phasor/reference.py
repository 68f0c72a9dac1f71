"""A look at the reference, cycle by cycle: is it live, steady, and mostly a fundamental?

It owes nothing to the estimator but its length, so every estimator gets the same flags.
"""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from pmu._kernels import cycles as kernel
from pmu.arrays import Complexes, Floats
from pmu.phasor.estimators.base import LONGEST_SHORT_CYCLES, Fit
from pmu.phasor.window import Instant

CENTRE_CYCLES = 3
_LEAST_LONG_CYCLES = 6

# How far a phasor may move, as a share of the strongest phase, before its frequency means nothing.
# The standard's steps (10 %, 10 degrees) and modulation stay under these.
_MAX_SLOPE = 0.09  # per cycle
_MAX_BEND = 0.25
_MAX_LONG_JUMP = 0.25  # over two cycles; an out-of-band tone of 10 % gives up to 0.22
_TREND_CYCLES = 11

# The fundamental's least share of the AC power. A current with 132 % THD still has 0.36.
_MIN_FUNDAMENTAL_SHARE = 0.2
# Its least power over that of the rest, times the samples in three cycles. Noise gives about 3.
_MIN_SIGNIFICANCE = 150


@dataclass(frozen=True, slots=True)
class Reading:
    tracked_hz: float  # the frequency to follow
    ac_rms: float  # of the strongest phase, in the strongest of the cycles around the instant
    has_fundamental: bool
    steady: bool


class Survey:
    """Whole cycles that end where the estimator's window does, so that they add no latency."""

    def __init__(self, window_cycles: float, steered: bool) -> None:
        """Unless it is `steered`, it takes nothing from the fit."""
        self._steered = steered
        self.long = window_cycles > LONGEST_SHORT_CYCLES

    def start_s(self, end_s: float, tracked_hz: float) -> float:
        return end_s - self._cycles(end_s, tracked_hz) / tracked_hz

    def read(
        self, instant: Instant, end_s: float, tracked_hz: float, fit: Fit, rows: Sequence[int]
    ) -> Reading:
        if not rows:
            return Reading(math.nan, 0.0, False, False)
        count = self._cycles(end_s, tracked_hz)
        phasors, powers = cycle_means(instant, end_s, count, tracked_hz, rows)
        first = max(0, count - CENTRE_CYCLES - max(0, math.floor(end_s * tracked_hz) - 1))
        centre = powers[:, first : first + CENTRE_CYCLES].ravel().tolist()
        ac_power = sum(centre) / CENTRE_CYCLES
        if self._steered:
            magnitudes = [abs(complex(fit.phasors[row])) for row in rows]
        else:
            magnitudes = np.abs(phasors[:, first : first + CENTRE_CYCLES].mean(axis=1)).tolist()
        power = sum(magnitude**2 for magnitude in magnitudes)
        samples = CENTRE_CYCLES * instant.sample_rate_hz / tracked_hz

        found_hz = fit.frequency_hz
        if self.long or not self._steered:
            found_hz = tracked_hz * (1 + _turns_per_cycle(phasors))
        jump = _long_jump(phasors) if self.long else short_jump(phasors)
        return Reading(
            tracked_hz=found_hz,
            ac_rms=math.sqrt(max(0.0, *centre)),
            has_fundamental=power > _MIN_FUNDAMENTAL_SHARE * ac_power
            and power * samples > _MIN_SIGNIFICANCE * (ac_power - power),
            steady=jump < max(magnitudes),
        )

    def _cycles(self, half_window_s: float, tracked_hz: float) -> int:
        if self.long:
            return max(_LEAST_LONG_CYCLES, math.floor(2 * half_window_s * tracked_hz))
        return CENTRE_CYCLES


def cycle_means(
    instant: Instant, end_s: float, count: int, carrier_hz: float, rows: Sequence[int]
) -> tuple[Complexes, Floats]:
    """By row and cycle, up to `end_s`: a plain one-cycle DFT, and the mean square without DC."""
    start_s = end_s - count / carrier_hz
    window = instant.window(start_s, end_s)
    start, step = (window.start_s - start_s) * carrier_hz, window.step_s * carrier_hz
    out = np.empty((len(rows), count, 4))
    kernel.cycle_means(
        window.storage, window.rows(rows), window.first, window.count, start, step, out
    )
    return out.view(np.complex128)[..., 0], out[..., 2]


def _turns_per_cycle(phasors: Complexes) -> float:
    """Tapered, so that an interfering tone does not make it depend on where the cycles end."""
    steps = (phasors[:, 1:] * phasors[:, :-1].conj()).sum(axis=0)
    return cmath.phase(steps @ _taper(len(steps))) / math.tau


@cache
def _taper(count: int) -> Floats:
    return np.hanning(count + 2)[1:-1]


def short_jump(phasors: Complexes) -> float:
    """The magnitude that the strongest phase needs for these three cycles to count as steady."""
    return float(
        max(
            max(abs(late - early) / 2 / _MAX_SLOPE, abs(late - 2 * middle + early) / _MAX_BEND)
            for early, middle, late in phasors.tolist()
        )
    )


def _long_jump(phasors: Complexes) -> float:
    """The same for many cycles, leaving out the slow turning of a frequency ramp."""
    early, late = phasors[:, :-2], phasors[:, 2:]
    turning = np.convolve((late * early.conj()).sum(axis=0), np.ones(_TREND_CYCLES))
    trend = np.exp(1j * np.angle(turning[_TREND_CYCLES // 2 : -(_TREND_CYCLES // 2)]))
    return float(np.abs(late - early * trend).max()) / _MAX_LONG_JUMP
