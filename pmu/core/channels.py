"""Channels, and the three-phase sets that they form."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

Kind = Literal["voltage", "current"]
Phase = Literal["A", "B", "C", "N", "AB", "BC", "CA", "BA", "CB", "AC"]
NominalFrequency = Literal[50, 60]
Response = tuple[tuple[float, float, float], ...]  # of a sensor: hertz, gain, and lead in degrees

PHASES: tuple[Phase, ...] = ("A", "B", "C")
LINE_PAIRS: tuple[Phase, ...] = ("AB", "BC", "CA", "BA", "CB", "AC")
UNITS: dict[Kind, str] = {"voltage": "V", "current": "A"}
LETTERS: dict[Kind, str] = {"voltage": "V", "current": "I"}
LOW_VOLTAGE_V = 1000  # the highest, between lines


@dataclass(frozen=True, kw_only=True)
class Channel:
    """One sampled voltage or current. Levels are in the unit of its samples."""

    name: str
    kind: Kind
    phase: Phase | None = None
    circuit: str = ""  # phases A, B and C of one kind and circuit form a three-phase set
    nominal_rms: float = 0.0  # 0 if unknown
    full_scale: float = math.inf  # a sample this large is clipped
    skew_s: float = 0.0  # how long after its stated time each sample is taken
    demand_rms: float = 0.0  # a current's maximum demand, for TDD; 0 if unknown
    idle: bool = False  # nothing is connected, so its lack of voltage is no event
    response: Response = ()  # that is still in the samples


@dataclass(frozen=True)
class PhaseSet:
    """Phases A, B and C of one circuit."""

    kind: Kind
    rows: tuple[int, ...]  # positions of A, B and C among the channels
    sequence_names: tuple[str, ...]  # positive, negative, zero


def phase_sets(channels: Sequence[Channel]) -> list[PhaseSet]:
    """The complete sets, voltages first. The first of a kind is `Vpos`, the second `Vpos2`."""
    places: dict[tuple[Kind, str], dict[Phase | None, int]] = {}
    for row, channel in enumerate(channels):
        places.setdefault((channel.kind, channel.circuit), {}).setdefault(channel.phase, row)

    sets = []
    seen: Counter[Kind] = Counter()
    for (kind, _), rows in places.items():
        if all(phase in rows for phase in PHASES):
            seen[kind] += 1
            number = str(seen[kind]) if seen[kind] > 1 else ""
            names = tuple(f"{LETTERS[kind]}{part}{number}" for part in ("pos", "neg", "zero"))
            sets.append(PhaseSet(kind, tuple(rows[phase] for phase in PHASES), names))
    return sorted(sets, key=lambda found: found.kind != "voltage")


def circuits(
    channels: Sequence[Channel], kind: Kind, phases: Sequence[Phase]
) -> dict[str, tuple[int, ...]]:
    """For each circuit, the rows of that kind which are on those phases, in their order."""
    found: dict[str, list[int]] = {}
    for row, channel in enumerate(channels):
        if channel.kind == kind and channel.phase in phases:
            found.setdefault(channel.circuit, []).append(row)
    return {
        circuit: tuple(sorted(rows, key=lambda row: phases.index(channels[row].phase)))
        for circuit, rows in found.items()
    }


def deltas(channels: Sequence[Channel]) -> dict[str, tuple[int, ...]]:
    """The circuits with two or three line-to-line voltages, which fix all three."""
    found = circuits(channels, "voltage", LINE_PAIRS)
    return {circuit: rows for circuit, rows in found.items() if len(rows) > 1}


def supplies(channels: Sequence[Channel]) -> list[tuple[int, ...]]:
    """The rows of each group of voltages that share their events."""
    lone = [(row,) for row, c in enumerate(channels) if (c.kind, c.phase) == ("voltage", None)]
    wye, delta = (circuits(channels, "voltage", phases) for phases in (PHASES, LINE_PAIRS))
    every = sorted([*wye.values(), *delta.values(), *lone])
    return [rows for rows in every if not any(channels[row].idle for row in rows)]


def bus_voltage_v(nominal_v: float, phase: Phase | None) -> float:
    """Between lines. It is rounded, so that 39,840 V to neutral is 69 kV, and not just over."""
    return float(f"{nominal_v * math.sqrt(1 if phase in LINE_PAIRS else 3):.3g}")


def with_nominal_voltage(channels: Sequence[Channel], volts: float | None) -> tuple[Channel, ...]:
    """The channels, with the user's phase-to-neutral voltage, if given, for the source's."""
    return tuple(
        replace(channel, nominal_rms=volts * math.sqrt(3 if channel.phase in LINE_PAIRS else 1))
        if volts and channel.kind == "voltage"
        else channel
        for channel in channels
    )


def reference_rows(channels: Sequence[Channel], name: str | None = None) -> tuple[int, ...]:
    """The channels that frequency is measured on: the one named, with its set if it has one.

    With no name: voltages before currents, then sets before lone channels, neutrals last.
    """
    sets = {row: found.rows for found in phase_sets(channels) for row in found.rows}
    delta_sets = {row: rows for rows in deltas(channels).values() if len(rows) == 3 for row in rows}

    def rank(row: int) -> tuple[bool, ...]:
        channel = channels[row]
        neutral = channel.phase == "N"
        lone = row not in sets, row not in delta_sets
        return channel.name != name, neutral, channel.kind != "voltage", *lone

    best = min(range(len(channels)), key=rank)
    return (sets | delta_sets).get(best, (best,))
