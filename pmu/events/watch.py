"""All the events of one supply, each reported once."""

from collections import deque

import numpy as np

from pmu.core.plan import Plan
from pmu.core.records import NO_FLAGS, Event, Flag
from pmu.core.utc import NS_PER_S
from pmu.events.excursions import Excursion
from pmu.events.half_cycles import Cycles, HalfCycles, Stretch
from pmu.events.rapid import RapidChange
from pmu.events.span import Span
from pmu.events.transients import Transients
from pmu.stream.buffer import spoiled_channels

_FLAGS = {"dip": Flag.DIP, "swell": Flag.SWELL, "interruption": Flag.INTERRUPTION}
_MEMORY_NS = 2 * NS_PER_S  # a rapid change is known to have ended a second after it did
_EDGE_CYCLES = 2


class Watch:
    def __init__(self, plan: Plan, rows: tuple[int, ...], first_index: int) -> None:
        settings, phases = plan.quality, len(rows)
        self._rows = rows
        self._nominals_v = [plan.channels[row].nominal_rms for row in rows]
        self._full_scale = np.array([plan.channels[row].full_scale for row in rows], float)
        self._cycle_ns = NS_PER_S // plan.nominal_frequency_hz
        self._meters = [
            HalfCycles(row, phase, self._nominals_v[phase], first_index)
            for phase, row in enumerate(rows)
        ]
        self._lowest, self._highest = settings.dip_percent / 100, settings.swell_percent / 100
        hysteresis = settings.hysteresis_percent / 100
        self._excursions = (
            Excursion("interruption", settings.interruption_percent / 100, hysteresis, phases),
            Excursion("dip", self._lowest, hysteresis, phases),
            Excursion("swell", self._highest, hysteresis, phases),
        )
        self._rvc_threshold = settings.rvc_percent / 100
        self._rapid = RapidChange(self._rvc_threshold, plan.nominal_frequency_hz, phases)
        self._transients = Transients(
            rows, self._nominals_v, settings.transient_percent / 100, self._cycle_ns
        )
        self._recent: deque[Span] = deque()

    @property
    def open_since_ns(self) -> list[int]:
        return [span.start_ns for span in self._open() if not span.overtaken]

    def process(self, stretch: Stretch) -> list[Event]:
        self._quality = stretch.timebase.quality
        done = self._follow([meter.process(stretch) for meter in self._meters])
        done += self._transients.process(stretch)
        if spans := done + self._open():
            _, flags = spoiled_channels(stretch.samples[list(self._rows)], self._full_scale)
            for span in spans:
                span.flags |= flags | (Flag.OUT_OF_RANGE if stretch.lost.any() else NO_FLAGS)
        oldest_ns = stretch.start_ns - _MEMORY_NS
        while self._recent and self._recent[0].end_ns < oldest_ns:
            self._recent.popleft()
        return self._events(done)

    def finish(self) -> list[Event]:
        self._rapid.finish()
        return self._events(self._open())

    def flags_between(self, start_ns: int, end_ns: int) -> Flag:
        flags = NO_FLAGS
        for span in (*self._recent, *self._open()):
            if span.kind in _FLAGS and span.overlaps(start_ns, end_ns):
                flags |= _FLAGS[span.kind]
        return flags

    def _open(self) -> list[Span]:
        return [
            each.open for each in (*self._excursions, self._rapid, self._transients) if each.open
        ]

    def _follow(self, by_phase: list[Cycles]) -> list[Span]:
        by_phase = [own for own in by_phase if own.levels]
        if not self._open() and all(map(self._is_quiet, by_phase)):
            for own in by_phase:
                for detector in (*self._excursions, self._rapid):
                    detector.skip(own)
            return []
        done = []
        cycles = sorted(cycle for own in by_phase for cycle in own.each())
        for cycle in cycles:
            for detector in (*self._excursions, self._rapid):
                if span := detector.process(cycle):
                    done.append(span)
            if self._rapid.open and any(each.open for each in self._excursions):
                self._rapid.open.overtaken = True
        return done

    def _is_quiet(self, own: Cycles) -> bool:
        return (
            self._lowest <= min(own.levels)
            and max(own.levels) <= self._highest
            and self._rapid.stays_steady(own.phase, own.levels)
        )

    def _events(self, spans: list[Span]) -> list[Event]:
        self._recent += spans
        return [self._event(span) for span in spans if not self._is_part_of_another(span)]

    def _is_part_of_another(self, span: Span) -> bool:
        others = [other for other in (*self._recent, *self._open()) if other is not span]
        edge_ns = _EDGE_CYCLES * self._cycle_ns
        if span.kind == "dip":  # no more than the way into an interruption, and out of it
            return any(
                other.kind == "interruption"
                and other.start_ns - span.start_ns in range(-edge_ns, edge_ns)
                and span.end_ns - other.end_ns < edge_ns
                for other in others
            )
        if span.kind == "transient":  # the edge of an excursion
            return any(
                span.start_ns - edge_ns < time_ns < span.end_ns + edge_ns
                for other in others
                if other.kind in _FLAGS
                for time_ns in (other.start_ns, other.end_ns)[: 1 if other.unfinished else 2]
            )
        if span.kind == "rvc":  # the start of an excursion, or the energy of a transient
            fleeting = abs(span.changes.get("steady_change", 1)) < self._rvc_threshold / 2
            return span.overtaken or any(
                other.kind == "transient"
                and fleeting
                and other.start_ns - edge_ns < span.start_ns
                and span.end_ns < other.end_ns + edge_ns
                for other in others
            )
        return False

    def _event(self, span: Span) -> Event:
        nominal_v = self._nominals_v[span.extreme_phase]
        return Event(
            kind=span.kind,
            time_ns=span.start_ns,
            duration_s=(span.end_ns - span.start_ns) / NS_PER_S,
            extreme_v=span.extreme * nominal_v,
            nominal_v=nominal_v,
            rows=tuple(self._rows[phase] for phase in sorted(span.phases)),
            changes_v={name: change * nominal_v for name, change in span.changes.items()},
            start_missed=span.start_missed,
            unfinished=span.unfinished,
            flags=span.flags,
            time_quality=self._quality,
        )
