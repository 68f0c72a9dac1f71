"""Judges a period by every rule, in each of its weeks and days."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from pmu.compliance import en50160, ieee519
from pmu.compliance.judge import VERDICTS, Outcome, Span, Verdict, judge
from pmu.compliance.limits import Limits
from pmu.compliance.rule import Rule, Window
from pmu.compliance.subjects import Subject, subjects
from pmu.compliance.values import Values
from pmu.core.errors import InputError
from pmu.core.records import Interval
from pmu.core.utc import DAY_NS
from pmu.formats.text import listed
from pmu.history.reader import History
from pmu.history.schema import Description

STANDARDS = {"en50160": en50160.rules, "ieee519": ieee519.rules}
WEEK_NS = 7 * DAY_NS
MAX_DAYS = 400


@dataclass(frozen=True)
class Finding:
    subject: Subject
    rule: Rule
    outcomes: dict[str, Outcome]  # by channel, in its worst window

    @property
    def worst(self) -> tuple[str, Outcome]:
        return max(self.outcomes.items(), key=lambda item: item[1].rank)

    @property
    def verdict(self) -> Verdict:
        return self.worst[1].verdict


@dataclass(frozen=True)
class Assessment:
    span_ns: tuple[int, int]
    described: Description
    limits: Limits
    findings: list[Finding]
    notes: list[str]

    @property
    def verdicts(self) -> dict[str, Verdict]:
        """By standard."""
        return {
            name: worst_of(each.verdict for each in self.findings if each.rule.standard == name)
            for name in sorted({each.rule.standard for each in self.findings})
        }

    @property
    def verdict(self) -> Verdict:
        return worst_of(self.verdicts.values())


def worst_of(verdicts: Iterable[Verdict]) -> Verdict:
    return max(verdicts, key=VERDICTS.index)


def assess(
    history: History,
    span_ns: tuple[int, int],
    limits: Limits,
    standards: Sequence[str],
    globs: Sequence[str],
    show: Callable[[float], None],
) -> Assessment:
    """The configuration that measured most of the period tells what the channels are."""
    counts = history.descriptions("10s", *span_ns) or history.descriptions("10min", *span_ns)
    described = max(counts, key=counts.__getitem__, default=None) or history.latest_description()
    if described is None:
        raise InputError(f"{history.folder} has no measurements yet")
    chosen = _choose([*subjects(described, limits)], globs)

    # Rules that read the same values share one pass over them.
    passes: dict[tuple[Subject, Interval, Window], list[Rule]] = defaultdict(list)
    findings = {
        (subject, rule): Finding(subject, rule, {})
        for standard in standards
        for subject in chosen
        for rule in STANDARDS[standard](subject, limits)
    }
    if not findings:
        raise InputError("that standard has no limits for these channels")
    for subject, rule in findings:
        passes[subject, rule.interval, rule.window].append(rule)
    steps = [(key, span) for key in passes for span in _spans(key[2], *span_ns)]
    for done, ((subject, interval, window), span) in enumerate(steps):
        show(done / len(steps))
        stored = Values(history, subject, interval, (span.start_ns, min(span.end_ns, span_ns[1])))
        for rule in passes[subject, interval, window]:
            worst = findings[subject, rule].outcomes
            for name, outcome in judge(rule, stored, span, limits).items():
                worst[name] = max(worst.get(name, outcome), outcome, key=lambda each: each.rank)

    notes = [*_notes(described, chosen, counts, limits, standards)]
    if not counts:
        notes.append(f"The period has no values. The history has {history.extent('10s')}.")
    return Assessment(span_ns, described, limits, [*findings.values()], notes)


def _choose(every: list[Subject], globs: Sequence[str]) -> list[Subject]:
    def matches(subject: Subject, glob: str) -> bool:
        return any(name == glob or fnmatchcase(name, glob) for name in subject.names)

    for glob in globs:
        if not any(matches(subject, glob) for subject in every):
            names = listed([name for subject in every for name in subject.names])
            raise InputError(f"--channels: {glob} matches none of {names}")
    return [
        subject
        for subject in every
        if not (globs and subject.channels) or any(matches(subject, glob) for glob in globs)
    ]


def _spans(window: Window, start_ns: int, end_ns: int) -> list[Span]:
    """From the start on. The last ends with the period, and may overlap the one before."""
    length_ns = {"day": DAY_NS, "week": WEEK_NS, "period": max(WEEK_NS, end_ns - start_ns)}[window]
    if end_ns - start_ns < length_ns:
        return [Span(start_ns, start_ns + length_ns, whole=False)]
    starts_ns = [*range(start_ns, end_ns - length_ns, length_ns), end_ns - length_ns]
    return [Span(first_ns, first_ns + length_ns, whole=True) for first_ns in starts_ns]


def _notes(
    described: Description,
    chosen: list[Subject],
    counts: dict[Description, int],
    limits: Limits,
    standards: Sequence[str],
) -> Iterator[str]:
    if not all(subject.is_measured_by(other) for subject in chosen for other in counts):
        yield (
            "The configuration changed in the period. Values from another kind of source, or with "
            "other channels or nominal values, count as not measured."
        )
    highest_v = max((subject.bus_v for subject in chosen), default=math.nan)
    if "en50160" in standards and highest_v > en50160.MEDIUM_VOLTAGE_V:
        yield "EN 50160's limits for high voltage are not built in: those for medium voltage apply."
    if "en50160" in standards and not described.supplies:
        yield "There is no supply voltage, so EN 50160 is judged on the frequency alone."
    has_currents = any(subject.kind == "current" for subject in chosen)
    if "ieee519" in standards and has_currents and not limits.ieee519.short_circuit_ratio:
        yield "No short-circuit ratio is given, so currents are set against the strictest limits."
