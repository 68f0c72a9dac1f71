"""Urms(1/2): the RMS of one cycle, renewed at each zero crossing of the fundamental."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pmu._kernels import half_cycles as kernel
from pmu.arrays import Bools, Floats
from pmu.timebase.mapping import NS_PER_S, TimeBase

# With the frequency out of range a value may be some percent off, which matters only over this.
_ROUGH_LEVEL = 0.5


@dataclass(frozen=True, slots=True)
class Stretch:
    """The next samples to look at, with a cycle or two on each side where there are any."""

    samples: Floats  # by channel
    first_index: int
    timebase: TimeBase
    new: range  # of positions in `samples`
    periods: Floats  # the cycle's length in samples, every `spacing` samples
    lost: Bools  # at the same places: the frequency is out of range
    spacing: float

    def __post_init__(self) -> None:
        # The kernels check nothing.
        if len(self.periods) < 2 or not 2 <= self.periods.min() <= self.periods.max() < math.inf:
            raise ValueError(f"expected two or more periods of 2 samples or more: {self.periods}")
        if not 0 <= self.new.start <= self.new.stop <= self.samples.shape[1]:
            raise ValueError(f"expected positions up to {self.samples.shape[1]}, got {self.new}")

    def times_ns(self, positions: Floats) -> list[int]:
        offsets_ns = np.rint(positions * (NS_PER_S / self.timebase.sample_rate_hz)).astype(np.int64)
        start_ns = self.timebase.time_ns(self.first_index)
        return [start_ns + offset_ns for offset_ns in offsets_ns.tolist()]


class Cycle(NamedTuple):
    """Levels are shares of nominal."""

    start_ns: int
    middle_ns: int
    end_ns: int
    phase: int  # the channel's place in its supply
    level: float
    early_level: float  # of the first half alone


class HalfCycles:
    def __init__(self, row: int, phase: int, nominal_v: float, first_index: int) -> None:
        self._row, self._phase, self._nominal_v = row, phase, nominal_v
        self._state = np.array([0.0, -1.0])
        self._origin_index = first_index

    def process(self, stretch: Stretch) -> list[Cycle]:
        """The cycles that start in the new samples, but for those with missing ones."""
        self._state[0] = max(self._state[0] + (self._origin_index - stretch.first_index), 0)
        self._origin_index = stretch.first_index
        out = np.empty((math.ceil(4 * stretch.new.stop / stretch.periods.min()) + 1, 4))
        table = (stretch.periods, stretch.spacing)
        count = kernel.mean_squares(
            stretch.samples[self._row], *table, stretch.new.stop, self._state, out
        )
        starts, periods, early, late = out[:count].T
        levels = np.sqrt((early + late) / 2) / self._nominal_v
        lost = stretch.lost[(starts / stretch.spacing + 0.5).astype(np.intp)]
        usable = np.isfinite(levels) & ~(lost & (levels > _ROUGH_LEVEL))
        columns = (
            *(stretch.times_ns(starts + part * periods) for part in (0, 0.5, 1)),
            [self._phase] * count,
            levels.tolist(),
            (np.sqrt(early) / self._nominal_v).tolist(),
        )
        return [Cycle(*row) for *row, kept in zip(*columns, usable, strict=True) if kept]
