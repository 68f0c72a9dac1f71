"""Turns samples into one synchrophasor frame for each instant of the UTC grid."""

import math

from pmu.phasor.tracker import Tracker
from pmu.phasor.window import Instant, WindowUnavailableError
from pmu.plan import Plan
from pmu.records import PhasorFrame
from pmu.stream.block import Block
from pmu.stream.buffer import SampleBuffer
from pmu.stream.timeline import Timeline
from pmu.timebase.mapping import NS_PER_S, first_frame_from, frame_time_ns

_LEAST_STEP_NS = 1000
# Over steps of time in this range no frame is skipped or repeated.
_BRIDGED_BACK_NS, _BRIDGED_ON_NS = NS_PER_S // 2, NS_PER_S // 50


class PhasorRun:
    def __init__(self, plan: Plan, first: Block) -> None:
        self._plan = plan
        self._buffer = SampleBuffer(len(plan.channels), first.first_index)
        self._tracker = Tracker(plan, first.timebase.sample_rate_hz)
        self._number = first_frame_from(first.timebase.time_ns(first.first_index), plan.frame_rate)
        self._needed_index = self._wanted_index = first.first_index
        self._timeline = Timeline(first)
        self._stepped = False
        past_s = self._tracker.longest_past_s + _BRIDGED_ON_NS / NS_PER_S
        self._kept = math.ceil(1.001 * past_s * first.timebase.sample_rate_hz) + 1

    @property
    def samples_wanted(self) -> int:
        return self._wanted_index - self._buffer.end_index

    def process(self, block: Block) -> list[PhasorFrame]:
        buffer, timeline = self._buffer, self._timeline
        if timeline.add(block):
            self._needed_index = buffer.end_index
        buffer.append(block.samples)
        frames = []
        while buffer.end_index >= self._needed_index:
            time_ns = frame_time_ns(self._number, self._plan.frame_rate)
            index, fraction = timeline.current.position(time_ns)
            if timeline.ends_by(index):
                self._take_next_timebase()
                continue
            rate_hz = timeline.current.sample_rate_hz
            buffer.discard_before(min(index, buffer.end_index) - self._kept)
            instant, quality = Instant(buffer, index, fraction, rate_hz), timeline.current.quality
            try:
                frame = self._tracker.measure(
                    instant, self._number, time_ns, quality, self._stepped
                )
            except WindowUnavailableError as window:
                if window.first_index >= buffer.first_index:
                    self._needed_index = window.end_index
                    expected = math.floor(fraction + self._tracker.expected_future_s * rate_hz) + 1
                    self._wanted_index = max(window.end_index, index + expected)
                    break
                # Otherwise the window starts before the samples do: that frame cannot exist.
            else:
                frames.append(frame)
                self._stepped = False
            self._number += 1
        return frames

    def finish(self) -> list[PhasorFrame]:
        return []

    def _take_next_timebase(self) -> None:
        time_ns, step_ns = self._timeline.advance()
        self._stepped |= abs(step_ns) > _LEAST_STEP_NS
        if not -_BRIDGED_BACK_NS < step_ns < _BRIDGED_ON_NS:
            self._number = first_frame_from(time_ns, self._plan.frame_rate)
