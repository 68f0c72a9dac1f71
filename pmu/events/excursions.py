"""Dips, swells and interruptions, by the polyphase rules of IEC 61000-4-30."""

import math

from pmu.core.records import EventKind
from pmu.events.half_cycles import Cycle, Cycles
from pmu.events.span import Span


class Excursion:
    """A dip or a swell lasts while any phase is out; an interruption while all are.

    Whole cycles decide. The edge is then put at the first of that cycle's halves which is itself
    past the threshold: timed by whole cycles, a deep event is over a cycle too long or too short.
    """

    def __init__(self, kind: EventKind, threshold: float, hysteresis: float, phases: int) -> None:
        self._kind = kind
        self._sign = -1 if kind == "swell" else 1  # levels are turned so that out is always under
        self._enter = self._sign * threshold
        self._leave = self._enter + hysteresis
        self._rule = all if kind == "interruption" else any
        self._levels = [math.nan] * phases
        self.open: Span | None = None

    def process(self, cycle: Cycle) -> Span | None:
        """Gives the event that this cycle ends."""
        level, early = self._sign * cycle.level, self._sign * cycle.early_level
        first = math.isnan(self._levels[cycle.phase])
        self._levels[cycle.phase] = level
        if (span := self.open) is None:
            if not self._rule(each < self._enter for each in self._levels):
                return None
            start_ns = cycle.start_ns if early < self._enter else cycle.middle_ns
            span = self.open = Span(self._kind, start_ns, start_ns, cycle.level, cycle.phase)
            span.start_missed = first and early < self._enter
        elif not self._rule(each < self._leave for each in self._levels):
            span.close(cycle.middle_ns if early < self._leave else cycle.start_ns)
            self.open = None
            return span
        span.end_ns = max(span.end_ns, cycle.end_ns)
        for phase, each in enumerate(self._levels):
            if each < self._enter:
                span.phases.add(phase)
            if each < self._sign * span.extreme:
                span.extreme, span.extreme_phase = self._sign * each, phase
        return None

    def skip(self, cycles: Cycles) -> None:
        """Take cycles that are known to start nothing."""
        self._levels[cycles.phase] = self._sign * cycles.levels[-1]
