"""What the daemon is doing now, for the outputs that are asked rather than told."""

from bisect import bisect_left
from dataclasses import dataclass, field

from pmu.driver import SourceInfo
from pmu.plan import Plan
from pmu.records import PhasorFrame, SpectrumReport
from pmu.timebase.clock import Clock
from pmu.timebase.mapping import NS_PER_S, TimeQuality

_FRESH_NS = 2 * NS_PER_S
_NO_TIME = TimeQuality(state="unlocked", source="none")

LATENCY_BOUNDS_S = (0.02, 0.025, 0.0275, 0.03, 1 / 30, 0.036, 0.04, 0.05, 0.1, 0.25, 1.0)


@dataclass
class Counters:
    """Each has one writer, so none needs a lock."""

    frames: int = 0
    flagged_frames: int = 0
    skipped_frames: int = 0  # never measured, for a gap in the samples
    spectrum_reports: int = 0
    dropped_blocks: int = 0  # never analysed, for a full queue
    clients: int = 0
    refused_clients: int = 0
    unsent_frames: int = 0  # kept from a client that had stopped reading
    ignored_commands: int = 0
    latency_sum_s: float = 0.0
    latency_counts: list[int] = field(default_factory=lambda: [0] * (len(LATENCY_BOUNDS_S) + 1))


@dataclass
class State:
    station: str
    plan: Plan
    source: SourceInfo
    clock: Clock
    counters: Counters = field(default_factory=Counters)
    last_frame: PhasorFrame | None = None
    last_report: SpectrumReport | None = None

    @property
    def frame(self) -> PhasorFrame | None:
        """The latest frame, unless it has gone stale."""
        frame = self.last_frame
        return frame if frame and self._fresh(frame.time_ns) else None

    @property
    def report(self) -> SpectrumReport | None:
        """The latest report, unless it has gone stale."""
        report = self.last_report
        return report if report and self._fresh(report.time_ns) else None

    @property
    def time_quality(self) -> TimeQuality:
        frame = self.frame
        return frame.time_quality if frame else _NO_TIME

    def count_frame(self, frame: PhasorFrame) -> int:
        """Note a frame that the outputs have just been given; tell how many it skipped."""
        counters = self.counters
        latency_s = (self.clock.now_ns() - frame.time_ns) / NS_PER_S
        counters.latency_counts[bisect_left(LATENCY_BOUNDS_S, latency_s)] += 1
        counters.latency_sum_s += latency_s
        counters.flagged_frames += bool(frame.flags)
        skipped = max(0, frame.number - self.last_frame.number - 1) if self.last_frame else 0
        counters.skipped_frames += skipped
        self.last_frame = frame
        counters.frames += 1
        return skipped

    def count_report(self, report: SpectrumReport) -> None:
        self.last_report = report
        self.counters.spectrum_reports += 1

    def _fresh(self, time_ns: int) -> bool:
        return abs(self.clock.now_ns() - time_ns) < _FRESH_NS
