"""Keeps a source running. While it is down, its samples go on as missing ones."""

import logging
import math
from contextlib import suppress

import numpy as np

from pmu.core.backoff import Backoff
from pmu.core.utc import NS_PER_S, timebase_through
from pmu.driver import Block, Clock, DeviceError, Source, TimeBase, TimeQuality
from pmu.formats.text import printable
from pmu.timebase.clock import SteadyClock, wait_for_samples

_LONGEST_FILL_S = 2  # a longer stall leaves a gap
_LONGEST_SILENCE_S, _LONGEST_START_S = 3, 60  # the second is before the first sample
_UNKNOWN = TimeQuality(state="unlocked", source="the host clock")

log = logging.getLogger(__name__)


class Supervisor:
    """The index goes on across restarts, at the pace of the host's clock."""

    def __init__(self, source: Source, clock: Clock) -> None:
        self._source, self._clock = source, SteadyClock(clock)
        self._rate_hz = source.info.sample_rate_hz
        self._retry_ns: int | None = None  # None while the device is started
        self._backoff, self._started_ns = Backoff(), 0
        self._shift: int | None = None  # from the device's index to ours; None until it delivers
        self._first: Block | None = None  # of a restart, behind the fill that leads up to it
        self._last: Block | None = None
        self._silent_ns: int | None = None  # since when reads have been empty
        self._paced = TimeBase(0, self._rate_hz, _UNKNOWN)
        self.problem: str | None = None  # why no samples come
        self.restarts = 0
        self.starts = 0  # that have delivered

    def start(self) -> None:
        self._source.start()
        self._started_ns, self._silent_ns = self._clock.now_ns(), None

    def stop(self) -> None:
        if self._retry_ns is None:
            self._retry_ns = 0
            with suppress(DeviceError):
                self._source.stop()

    def restart(self, reason: str) -> None:
        """Stop the device, and start it again after a pause that doubles with each failure."""
        self.stop()
        now_ns, last = self._clock.now_ns(), self._last
        pause_ns = self._backoff.pause_ns(now_ns - self._started_ns if self.problem is None else 0)
        if self.problem is None:
            if last is None:
                self._paced = TimeBase(now_ns, self._rate_hz, _UNKNOWN)
                self._last = self._missing(0, 0, self._paced)
            else:
                self._paced = timebase_through(
                    last.end_index, self._read_ns, self._rate_hz, _UNKNOWN
                )
        if reason != self.problem:
            log.warning("Restarting the source: %s", printable(reason))
        self.problem, self._shift, self._retry_ns = reason, None, now_ns + pause_ns

    def read(self, max_samples: int) -> Block | None:
        if (block := self._first) is not None:
            self._first, self.problem = None, None
            self.starts += 1
            log.info("The source is back.")
        elif (block := self._next(max_samples)) is None:
            return None
        if block.count:
            self._last, self._read_ns = block, self._clock.now_ns()
        return block

    def _next(self, max_samples: int) -> Block | None:
        try:
            if self._retry_ns is not None and self._clock.now_ns() >= self._retry_ns:
                self._retry_ns = None
                self.restarts += 1
                self.start()
            if self._retry_ns is None:
                block = self._source.read(max_samples)
                self._check_flow(block)
                if block is None or self.problem is None:
                    return block and self._moved(block)
                return self._rejoin(block) if block.count else self._fill(None)
        except DeviceError as error:
            self.restart(str(error))
        return self._fill(max_samples)

    def _check_flow(self, block: Block | None) -> None:
        """A device can fall silent without any error."""
        if block is None or block.count:
            self._silent_ns = None
            return
        now_ns = self._clock.now_ns()
        self._silent_ns = self._silent_ns or now_ns
        limit_s = _LONGEST_START_S if self._shift is None else _LONGEST_SILENCE_S
        if now_ns - self._silent_ns > limit_s * NS_PER_S:
            raise DeviceError(f"no samples have come for {limit_s} s")

    def _moved(self, block: Block) -> Block:
        if self._shift is None and block.count:
            self._shift, self.starts = 0, self.starts + 1
        if not self._shift:
            return block
        origin_ns = block.timebase.time_ns(-self._shift)
        timebase = TimeBase(origin_ns, block.timebase.sample_rate_hz, block.timebase.quality)
        return Block(block.first_index + self._shift, block.samples, timebase)

    def _rejoin(self, first: Block) -> Block:
        fill = self._fill(None, first.count)
        self._shift = fill.end_index - first.first_index
        self._first = self._moved(first)
        return fill

    def _fill(self, max_samples: int | None, spared: int = 0) -> Block:
        """Wait for that many missing samples; or with None, give those that are due by now."""
        assert self._last is not None
        index, timebase = self._last.end_index, self._last.timebase
        due = self._paced.position(self._clock.now_ns())[0] - spared - index
        if due > _LONGEST_FILL_S * self._rate_hz:
            index, due = index + due - 1, 1
        if max_samples is not None:
            due = wait_for_samples(self._clock, self._paced, index, max(max_samples, due))
        return self._missing(index, max(due, 0), timebase)

    def _missing(self, index: int, count: int, timebase: TimeBase) -> Block:
        return Block(index, np.full((len(self._source.info.inputs), count), math.nan), timebase)
