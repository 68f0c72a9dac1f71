"""Turns samples into one synchrophasor frame for each instant of the UTC grid."""

import cmath
import math

from pmu.phasor.sequence import with_sequences
from pmu.phasor.tracker import Estimate, Tracker
from pmu.phasor.window import Instant, WindowUnavailableError
from pmu.plan import Plan
from pmu.records import PhasorFrame
from pmu.stream.block import Block
from pmu.stream.buffer import SampleBuffer
from pmu.timebase.mapping import NS_PER_S, TimeQuality, first_frame_from, frame_time_ns


class PhasorRun:
    def __init__(self, plan: Plan, first: Block) -> None:
        self._plan = plan
        self._buffer = SampleBuffer(len(plan.channels), first.first_index)
        self._tracker = Tracker(plan, first.timebase.sample_rate_hz)
        self._number = first_frame_from(first.timebase.time_ns(first.first_index), plan.frame_rate)
        self._needed_index = self._wanted_index = first.first_index

    @property
    def samples_wanted(self) -> int:
        return self._wanted_index - self._buffer.end_index

    def process(self, block: Block) -> list[PhasorFrame]:
        buffer, rate_hz = self._buffer, block.timebase.sample_rate_hz
        buffer.append(block.samples)
        frames = []
        while buffer.end_index >= self._needed_index:
            time_ns = frame_time_ns(self._number, self._plan.frame_rate)
            index, fraction = block.timebase.position(time_ns)
            buffer.discard_before(index - math.ceil(self._tracker.longest_past_s * rate_hz) - 1)
            try:
                estimate = self._tracker.measure(Instant(buffer, index, fraction, rate_hz))
            except WindowUnavailableError as window:
                if window.first_index >= buffer.first_index:
                    self._needed_index = window.end_index
                    expected = math.floor(fraction + self._tracker.expected_future_s * rate_hz) + 1
                    self._wanted_index = max(window.end_index, index + expected)
                    break
                # Otherwise the window starts before the samples do: that frame cannot exist.
            else:
                frames.append(self._frame(time_ns, estimate, block.timebase.quality))
            self._number += 1
        return frames

    def finish(self) -> list[PhasorFrame]:
        return []

    def _frame(self, time_ns: int, estimate: Estimate, quality: TimeQuality) -> PhasorFrame:
        nominal_turns = self._plan.nominal_frequency_hz * time_ns % NS_PER_S / NS_PER_S
        phasors = estimate.phasors * cmath.exp(-1j * math.tau * nominal_turns)
        return PhasorFrame(
            self._number,
            time_ns,
            estimate.frequency_hz,
            estimate.rocof_hz_per_s,
            with_sequences(phasors, self._plan.sets),
            estimate.flags,
            quality,
        )
