"""Chooses a recording's waveforms, and describes them as channels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from pmu.channels import PHASES, Channel, phase_sets, reference_rows
from pmu.sources.naming import Label, find_sets, lone_phase, looks_computed
from pmu.sources.survey import Character

_TRACE_SHARE = 0.01  # of the strongest channel of its kind: pick-up on an idle input


@dataclass(frozen=True)
class Candidate:
    """A column in volts or amperes, and what the survey saw in it."""

    column: int
    label: Label
    skew_s: float
    character: Character


def waveforms(candidates: Sequence[Candidate]) -> list[Candidate]:
    """Leave out magnitudes and DC. A dead input stays if a live set needs it."""
    live = {row for row, candidate in enumerate(candidates) if candidate.character.live}
    sets = find_sets([candidate.label for candidate in candidates])
    needed = live.union(*(rows for rows in sets if live.intersection(rows)))
    return [
        candidate
        for row, candidate in enumerate(candidates)
        if row in needed or not (candidate.character.direct or looks_computed(candidate.label))
    ]


def describe(candidates: Sequence[Candidate]) -> tuple[Channel, ...]:
    """One channel each. A name that is taken gets its column's number."""
    channels = [
        Channel(
            name=candidate.label.name,
            kind=candidate.label.kind,
            phase=lone_phase(candidate.label),
            nominal_rms=candidate.character.level_rms,
            skew_s=candidate.skew_s,
        )
        for candidate in candidates
    ]
    for rows in find_sets([candidate.label for candidate in candidates]):
        for row, phase in zip(rows, PHASES, strict=True):
            channels[row] = replace(channels[row], phase=phase, circuit=str(rows[0]))

    taken = {name for found in phase_sets(channels) for name in found.sequence_names}
    for row, candidate in enumerate(candidates):
        while (name := channels[row].name) in taken:
            channels[row] = replace(channels[row], name=f"{name} ({candidate.column + 1})")
        taken.add(name)
    return tuple(channels)


def best_reference(channels: Sequence[Channel], candidates: Sequence[Candidate]) -> str:
    """The best channel for frequency, among those that carry more than a trace of signal."""
    live = [
        c for c, candidate in zip(channels, candidates, strict=True) if candidate.character.live
    ]
    strongest = {c.kind: c.nominal_rms for c in sorted(live, key=lambda c: c.nominal_rms)}
    strong = [c for c in live if c.nominal_rms >= _TRACE_SHARE * strongest[c.kind]]
    return strong[reference_rows(strong)[0]].name
