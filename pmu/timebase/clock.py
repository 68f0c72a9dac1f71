"""The host's clock, behind an interface so that tests can run the daemon on simulated time."""

import time
from typing import Protocol

from pmu.timebase.mapping import NS_PER_S, TimeBase

_LONGEST_WAIT_NS = NS_PER_S // 10  # a read returns this soon, so that the daemon can stop


class Clock(Protocol):
    def now_ns(self) -> int:
        """Unix time."""

    def sleep_until(self, time_ns: int) -> None:
        """Return once that time has come."""


class SystemClock:
    def now_ns(self) -> int:
        return time.time_ns()

    def sleep_until(self, time_ns: int) -> None:
        wait_ns = min(time_ns - time.time_ns(), _LONGEST_WAIT_NS)  # the clock may step back
        if wait_ns > 0:
            time.sleep(wait_ns / NS_PER_S)


def wait_for_samples(clock: Clock, timebase: TimeBase, first_index: int, count: int) -> int:
    """Wait briefly, as a converter would, and tell how many of those samples are due by now."""
    due_ns = timebase.time_ns(first_index + count - 1) + 1  # past the rounding
    clock.sleep_until(min(due_ns, clock.now_ns() + _LONGEST_WAIT_NS))
    latest, _ = timebase.position(clock.now_ns())
    return max(0, min(count, latest + 1 - first_index))
