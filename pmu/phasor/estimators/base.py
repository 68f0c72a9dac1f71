"""What every estimator does: numbers from one window. The tracker decides which to believe."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

from pmu.arrays import Complexes
from pmu.phasor.window import Instant

TRACKING_RANGE = 0.18  # around nominal: IEC 61000-4-30's 15 %, and room to spare


@dataclass(frozen=True, slots=True)
class Fit:
    phasors: Complexes  # by channel, with the angle that each cosine has at the frame instant
    frequency_hz: float
    rocof_hz_per_s: float


class Estimator(Protocol):
    range_hz: float  # how far from nominal it can measure
    tolerance_hz: float  # how close `tracked_hz` must be for it to measure well

    def half_window_s(self, tracked_hz: float) -> float:
        """How far it looks to each side of the instant. This does not grow with the frequency."""

    def estimate(self, instant: Instant, tracked_hz: float, reference: Sequence[int]) -> Fit:
        """The phasor of every channel, and the frequency of the channels `reference`."""


def angle_derivatives(envelopes: Iterable[Sequence[complex]]) -> tuple[float, float]:
    """Frequency offset and ROCOF, from each phase's envelope and its two derivatives in seconds.

    The phases are averaged, weighted by power. For a balanced set that equals the positive
    sequence's frequency. Unlike it, it holds when a phase is lost or the phase order is reversed.
    """
    power = slope = bend = 0.0
    for value, first, second in envelopes:
        if weight := abs(value) ** 2:
            # The angle is the imaginary part of the logarithm.
            growth = first / value
            slope += weight * growth.imag
            bend += weight * (second / value - growth * growth).imag
            power += weight
    if not power:
        return math.nan, math.nan
    return slope / power / math.tau, bend / power / math.tau
