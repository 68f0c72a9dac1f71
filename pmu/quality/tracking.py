"""The mains cycle, followed once a cycle whatever frame rate the PMU reports at."""

import math
from bisect import bisect_left, bisect_right
from functools import cache
from operator import attrgetter

import numpy as np

from pmu._kernels.phasor import angle_derivatives
from pmu.arrays import Bools, Floats
from pmu.phasor.estimators.base import TRACKING_RANGE
from pmu.phasor.estimators.filter_bank import TABLE_POINTS, FilterBank
from pmu.phasor.frames import PhasorRun
from pmu.phasor.window import Instant
from pmu.plan import Plan
from pmu.records import NO_FLAGS, Flag, PhasorFrame
from pmu.stream.block import Block
from pmu.timebase.mapping import NS_PER_S

NOMINAL_WINDOW_S = 0.2
LONGEST_WINDOW_S = NOMINAL_WINDOW_S / (1 - TRACKING_RANGE)
DELAY_CYCLES = 2  # a frame is known once the samples reach this many of the longest cycles past it

_MIDPOINTS = (np.arange(64) + 0.5) / 64
_TIME_NS = attrgetter("time_ns")
_MEDIAN_FRAMES = 9  # a jump upsets three


class Tracking:
    """Every question names the latest time that it is about, so block size changes no answer."""

    def __init__(self, plan: Plan, first: Block) -> None:
        self._nominal_hz = nominal_hz = plan.nominal_frequency_hz
        self._held_hz = float(nominal_hz)
        self._rows = list(plan.reference)
        reference = tuple(plan.channels[row] for row in plan.reference)
        own_plan = Plan(reference, nominal_hz, nominal_hz, tuple(range(len(reference))))
        self._run = PhasorRun(own_plan, first)
        self._frames: list[PhasorFrame] = []

    def process(self, block: Block) -> None:
        self._frames += self._run.process(
            Block(block.first_index, block.samples[self._rows], block.timebase)
        )

    def discard_before(self, time_ns: int) -> None:
        del self._frames[: bisect_left(self._frames, time_ns, key=_TIME_NS)]

    def frames(self, after_ns: float, until_ns: int) -> list[PhasorFrame]:
        frames = self._frames
        first = bisect_right(frames, after_ns, key=_TIME_NS)
        return frames[first : bisect_right(frames, until_ns, key=_TIME_NS)]

    def mean_frequency(self, start_ns: int, cycles: int) -> tuple[float, Flag]:
        """Over that many cycles from the start, or NaN if most of them have none; and the flags."""
        after_ns = start_ns - NS_PER_S // self._nominal_hz - 1
        frames = self.frames(after_ns, start_ns + round(LONGEST_WINDOW_S * NS_PER_S))
        nearby = [((frame.time_ns - start_ns) / NS_PER_S, frame) for frame in frames]
        known = [(t, f.frequency_hz) for t, f in nearby if not math.isnan(f.frequency_hz)]
        frequency_hz, duration_s = math.nan, NOMINAL_WINDOW_S
        if known:
            offsets_s, frequencies_hz = np.array(known).T
            for _ in range(2):  # the window's length depends on its own mean frequency
                along = np.interp(duration_s * _MIDPOINTS, offsets_s, frequencies_hz)
                frequency_hz = sum(along.tolist()) / len(along)
                duration_s = cycles / frequency_hz

        inside = [frame for offset_s, frame in nearby if 0 <= offset_s <= duration_s]
        flags = NO_FLAGS
        for frame in inside:
            if frame.flags:
                flags |= frame.flags
        measured = sum(not math.isnan(frame.frequency_hz) for frame in inside)
        return frequency_hz if 2 * measured > len(inside) else math.nan, flags

    def refined_frequency(self, middle: Instant, duration_s: float, frequency_hz: float) -> float:
        """The same through a long taper, which keeps out interharmonics that the frames let in."""
        bank = FilterBank(_taper_and_slope(), duration_s / 2)
        envelopes = bank.apply(middle, frequency_hz, self._rows).tolist()
        offset_hz, _ = angle_derivatives(
            (value, slope / duration_s, 0) for value, slope in envelopes
        )
        lowest_hz = self._nominal_hz * (1 - TRACKING_RANGE)
        return max(frequency_hz + offset_hz, lowest_hz) if abs(offset_hz) < 1 else frequency_hz

    def steady_frequencies(self, start_ns: int, count: int, until_ns: int) -> tuple[Floats, Bools]:
        """At `count` nominal cycles from the start: the frequency, and whether it is out of range.

        The frequency is a running median, held where there is none, so no jump or dip moves it.
        """
        frames = self.frames(-math.inf, until_ns)
        wanted = np.arange(count) * (NS_PER_S / self._nominal_hz)
        known = [frame for frame in frames if not math.isnan(frame.frequency_hz)]
        medians = _running_medians([frame.frequency_hz for frame in known])
        if len(known) > _MEDIAN_FRAMES:
            self._held_hz = medians[-1]
        times = [frame.time_ns - start_ns for frame in known]
        frequencies_hz = np.interp(wanted, times or [0], medians or [self._held_hz])
        if frames and len(known) == len(frames):
            return frequencies_hz, np.zeros(count, bool)
        lost = [Flag.OUT_OF_RANGE in frame.flags for frame in frames]
        times = [frame.time_ns - start_ns for frame in frames]
        # Samples too few for a frame show no fundamental either.
        return frequencies_hz, np.interp(wanted, times or [0], lost or [True]) > 0


def _running_medians(values: list[float]) -> list[float]:
    """Near each end, that of the nearest whole run."""
    size = min(_MEDIAN_FRAMES, len(values))
    firsts = range(len(values) - size + 1) if values else ()
    medians = [sorted(values[first : first + size])[size // 2] for first in firsts]
    return medians[:1] * (size // 2) + medians + medians[-1:] * ((size - 1) // 2)


@cache
def _taper_and_slope() -> Floats:
    """cos⁴ across the window, and the filter that gives the derivative of what that one passes."""
    angles = np.linspace(-math.pi / 2, math.pi / 2, TABLE_POINTS)
    rows = [np.cos(angles) ** 4, 4 * math.pi * np.cos(angles) ** 3 * np.sin(angles)]
    return np.array(rows, order="F")  # as the bank keeps them, so that it need not copy
