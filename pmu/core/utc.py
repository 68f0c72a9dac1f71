"""The map between sample index and UTC, in integers so that it is as exact after years."""

from dataclasses import dataclass
from typing import Literal, get_args

NS_PER_S = 1_000_000_000
DAY_NS = 86_400 * NS_PER_S

TimeState = Literal["locked", "holdover", "acquiring", "unlocked"]
Leap = Literal["insert_pending", "inserted", "delete_pending", "deleted"]
TIME_STATES: tuple[TimeState, ...] = get_args(TimeState)  # the best first


@dataclass(frozen=True, kw_only=True)
class TimeQuality:
    """How far timestamps can be trusted."""

    state: TimeState
    source: str  # what tells the time, in words
    error_bound_ns: int | None = None  # None if unknown
    unlocked_s: int | None = None  # since the lock was lost; None if locked, or if it never was
    leap: Leap | None = None  # from a minute before a leap second until a day after

    @property
    def locked(self) -> bool:
        return self.state == "locked"


@dataclass(frozen=True)
class TimeBase:
    """Sample 0 was taken at `origin_ns`, and the rest at a steady rate."""

    origin_ns: int
    sample_rate_hz: float
    quality: TimeQuality

    def time_ns(self, index: int, fraction: float = 0.0) -> int:
        """UTC of the instant `fraction` of a sample after sample `index`."""
        samples, seconds = self.sample_rate_hz.as_integer_ratio()
        whole_ns, rest = divmod(index * seconds * NS_PER_S, samples)
        part_ns = rest / samples + fraction * NS_PER_S / self.sample_rate_hz
        return self.origin_ns + whole_ns + round(part_ns)

    def position(self, time_ns: int) -> tuple[int, float]:
        """The last sample at or before `time_ns`, and the fraction of a sample since."""
        samples, seconds = self.sample_rate_hz.as_integer_ratio()
        index, rest = divmod((time_ns - self.origin_ns) * samples, seconds * NS_PER_S)
        return index, rest / (seconds * NS_PER_S)


def timebase_through(index: int, time_ns: int, rate_hz: float, quality: TimeQuality) -> TimeBase:
    """The one that gives that sample that time."""
    return TimeBase(time_ns - TimeBase(0, rate_hz, quality).time_ns(index), rate_hz, quality)


def nearest_second(time_ns: int) -> int:
    return (time_ns + NS_PER_S // 2) // NS_PER_S


def frame_time_ns(number: int, frame_rate: int) -> int:
    """UTC of a frame on the grid that starts anew each second, to the nearest nanosecond."""
    return (2 * number * NS_PER_S + frame_rate) // (2 * frame_rate)


def first_frame_from(time_ns: int, frame_rate: int) -> int:
    """Number of the first frame at or after `time_ns`."""
    return -(-time_ns * frame_rate // NS_PER_S)


def worse(earlier: TimeQuality | None, later: TimeQuality) -> TimeQuality:
    """The quality of an interval that has had both."""
    return later if earlier is None or earlier is later else max(earlier, later, key=_rank)


def _rank(quality: TimeQuality) -> tuple[int, bool, int]:
    bound_ns = quality.error_bound_ns
    return TIME_STATES.index(quality.state), bound_ns is None, bound_ns or 0
