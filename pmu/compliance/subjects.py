"""What is judged: the frequency, each supply, and the currents of each circuit."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from pmu.compliance.limits import Limits
from pmu.core.channels import LINE_PAIRS
from pmu.history.schema import Description, StoredChannel


@dataclass(frozen=True)
class Subject:
    kind: Literal["frequency", "voltage", "current"]
    reference: Description
    channels: tuple[StoredChannel, ...] = ()
    bases: tuple[float, ...] = ()  # by channel: nominal voltage or demand current; 0 if unknown
    bus_v: float = 0.0  # line to line; 0 if unknown

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(channel.name for channel in self.channels) or ("frequency",)

    @property
    def group(self) -> str | None:
        """The name under which its unbalance is kept."""
        return _group(self.reference, self.names)

    def is_measured_by(self, other: Description) -> bool:
        """Another configuration's values count only if they are of the same thing."""
        theirs = {_identity(channel) for channel in other.channels}
        return (
            other.origin == self.reference.origin
            and other.nominal_frequency_hz == self.reference.nominal_frequency_hz
            and all(_identity(channel) in theirs for channel in self.channels)
        )

    def group_in(self, other: Description) -> str | None:
        return _group(other, self.names)


def subjects(described: Description, limits: Limits) -> Iterator[Subject]:
    yield Subject("frequency", described)
    by_name, buses = {each.name: each for each in described.channels}, dict[str, float]()
    for names in described.supplies:
        channels = tuple(by_name[name] for name in names)
        first = channels[0]
        line_v = first.nominal_rms * math.sqrt(1 if first.phase in LINE_PAIRS else 3)
        # Rounded, so that 39,840 V to neutral is a 69 kV bus, and not just over one.
        bus_v = buses.setdefault(first.circuit, limits.bus_voltage_v or float(f"{line_v:.3g}"))
        yield Subject("voltage", described, channels, tuple(c.nominal_rms for c in channels), bus_v)

    circuits: dict[str, list[StoredChannel]] = {}
    for channel in described.channels:
        if channel.kind == "current" and channel.phase != "N":
            circuits.setdefault(channel.circuit, []).append(channel)
    only_v = next(iter(buses.values())) if len(set(buses.values())) == 1 else 0.0
    for circuit, currents in circuits.items():
        demands_a = tuple(limits.ieee519.demand_current_a or each.demand_rms for each in currents)
        bus_v = limits.bus_voltage_v or buses.get(circuit, only_v)
        yield Subject("current", described, tuple(currents), demands_a, bus_v)


def _group(described: Description, names: tuple[str, ...]) -> str | None:
    return next((name for name, members in described.groups if set(members) == set(names)), None)


def _identity(channel: StoredChannel) -> tuple[object, ...]:
    nominal_v = f"{channel.nominal_rms:.3g}" if channel.kind == "voltage" else None
    return channel.name, channel.kind, channel.phase, nominal_v
