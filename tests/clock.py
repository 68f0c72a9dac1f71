"""Simulated time."""

import threading

from tests.signals import EPOCH_NS


class FreeClock:
    """Leaps to any time that is waited for."""

    def __init__(self, now_ns=EPOCH_NS + 123_456_789):
        self.time_ns = now_ns

    def now_ns(self):
        return self.time_ns

    def sleep_until(self, time_ns):
        self.time_ns = max(self.time_ns, time_ns)


class SteppedClock(FreeClock):
    """Lets another thread's waits pass only as far as the test has allowed."""

    def __init__(self):
        super().__init__()
        self._limit_ns = self.time_ns
        self._blocked_ns = 0
        self._changed = threading.Condition()

    def sleep_until(self, time_ns):
        with self._changed:
            self._blocked_ns = time_ns
            self._changed.notify_all()
            self._changed.wait_for(lambda: time_ns <= self._limit_ns)
            super().sleep_until(time_ns)

    def advance(self, seconds, leap=False):
        """Let time pass, and wait until the sleeper has used it. In a leap it gets no turn."""
        with self._changed:
            self._limit_ns += round(seconds * 1e9)
            if leap:
                self.time_ns = self._limit_ns
            self._changed.notify_all()
            assert self._changed.wait_for(lambda: self._blocked_ns > self._limit_ns, timeout=60)

    def release(self):
        with self._changed:
            self._limit_ns = float("inf")
            self._changed.notify_all()
