"""Cuts the samples into gapless windows of 10 or 12 real cycles, and reports on each."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from pmu.phasor.estimators.base import TRACKING_RANGE
from pmu.phasor.frames import PhasorRun
from pmu.plan import Plan
from pmu.records import NO_FLAGS, Flag, PhasorFrame, SpectrumReport
from pmu.spectrum.subgroups import subgroups
from pmu.stream.block import Block
from pmu.stream.buffer import SampleBuffer, spoiled_channels
from pmu.stream.interpolation import PASSBAND, REACH, interpolate
from pmu.timebase.mapping import NS_PER_S

_NOMINAL_WINDOW_S = 0.2
_LONGEST_WINDOW_S = _NOMINAL_WINDOW_S / (1 - TRACKING_RANGE)
_MIDPOINTS = (np.arange(64) + 0.5) / 64


class SpectrumRun:
    def __init__(self, plan: Plan, first: Block) -> None:
        self._nominal_hz = plan.nominal_frequency_hz
        self._cycles = round(self._nominal_hz * _NOMINAL_WINDOW_S)
        self._full_scale = np.array([channel.full_scale for channel in plan.channels])
        self._timebase = first.timebase
        self._buffer = SampleBuffer(len(plan.channels), first.first_index)
        # At least as many points as samples, so that resampling folds nothing over.
        self._longest = math.ceil(_LONGEST_WINDOW_S * first.timebase.sample_rate_hz)
        self._grid = np.linspace(0, 1, 1 << self._longest.bit_length(), endpoint=False)
        self._index, self._fraction = first.first_index + REACH, 0.0  # the next window's start

        # Frequency is tracked here once a cycle, whatever frame rate the PMU reports at.
        self._reference = list(plan.reference)
        reference = tuple(plan.channels[row] for row in plan.reference)
        rows = tuple(range(len(reference)))
        self._tracking = PhasorRun(Plan(reference, self._nominal_hz, self._nominal_hz, rows), first)
        self._frames: deque[PhasorFrame] = deque()

    @property
    def samples_wanted(self) -> int:
        # Two cycles more let the last frame that can fall in the window come out.
        longest = self._longest * (self._cycles + 2) // self._cycles
        return self._index + longest + REACH - self._buffer.end_index

    def process(self, block: Block) -> list[SpectrumReport]:
        self._timebase = block.timebase
        self._buffer.append(block.samples)
        self._frames += self._tracking.process(
            replace(block, samples=block.samples[self._reference])
        )
        reports = []
        while self.samples_wanted <= 0 and (report := self._next_report()):
            reports.append(report)
        return reports

    def finish(self) -> list[SpectrumReport]:
        return list(iter(self._next_report, None))

    def _next_report(self) -> SpectrumReport | None:
        frequency_hz, flags = self._mean_frequency()
        duration_s = self._cycles / (self._nominal_hz if math.isnan(frequency_hz) else frequency_hz)
        length = duration_s * self._timebase.sample_rate_hz
        advance, next_fraction = divmod(self._fraction + length, 1)
        end_index = self._index + int(advance) + REACH + 1
        if end_index > self._buffer.end_index:
            return None

        samples = self._buffer.view(self._index + 1 - REACH, end_index)
        spoiled, sample_flags = spoiled_channels(samples, self._full_scale)
        window = interpolate(self._buffer, self._index, self._fraction + length * self._grid)
        window[spoiled] = math.nan
        groups = subgroups(window, self._cycles, highest_bin=math.floor(PASSBAND * length))
        if Flag.OUT_OF_RANGE in flags:  # orders mean nothing without a fundamental
            for values in (groups.thd_percent, groups.harmonics, groups.interharmonics):
                values.fill(math.nan)

        centre_ns = self._timebase.time_ns(self._index, self._fraction + length / 2)
        self._index, self._fraction = self._index + int(advance), next_fraction
        self._buffer.discard_before(self._index - REACH)
        return SpectrumReport(
            centre_ns,
            duration_s,
            frequency_hz,
            groups.rms,
            groups.thd_percent,
            groups.harmonics,
            groups.interharmonics,
            flags | sample_flags,
            self._timebase.quality,
        )

    def _mean_frequency(self) -> tuple[float, Flag]:
        """The frequency over the next window, NaN if most of it has none, and its flags."""
        start_ns = self._timebase.time_ns(self._index, self._fraction)
        while self._frames and self._frames[0].time_ns < start_ns - NS_PER_S // self._nominal_hz:
            self._frames.popleft()
        nearby = []
        for frame in self._frames:
            offset_s = (frame.time_ns - start_ns) / NS_PER_S
            if offset_s > _LONGEST_WINDOW_S:
                break
            nearby.append((offset_s, frame))

        known = [(t, f.frequency_hz) for t, f in nearby if not math.isnan(f.frequency_hz)]
        frequency_hz, duration_s = math.nan, _NOMINAL_WINDOW_S
        if known:
            offsets_s, frequencies_hz = np.array(known).T
            for _ in range(2):  # the window's length depends on its own mean frequency
                along = np.interp(duration_s * _MIDPOINTS, offsets_s, frequencies_hz)
                frequency_hz = float(along.mean())
                duration_s = self._cycles / frequency_hz

        inside = [frame for offset_s, frame in nearby if 0 <= offset_s <= duration_s]
        flags = NO_FLAGS
        for frame in inside:
            flags |= frame.flags
        measured = sum(not math.isnan(frame.frequency_hz) for frame in inside)
        return frequency_hz if 2 * measured > len(inside) else math.nan, flags
