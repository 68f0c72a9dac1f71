"""Turns the stages' records into the database's rows."""

import math
from collections.abc import Sequence

import msgspec
import numpy as np

from pmu.core import power
from pmu.core.plan import Plan
from pmu.core.records import MAX_ORDER, Aggregate, Event, PhasorFrame, Values
from pmu.core.utc import TIME_STATES
from pmu.history.schema import (
    ENERGY_TYPE,
    VALUE_TYPE,
    AggregateRow,
    Description,
    EventRow,
    Origin,
    StoredChannel,
    frame_type,
)

_OF_CHANNELS = ("rms", "dc", "thd", "tdd", "pinst", "pst", "plt")
_LACKED = {"voltage": ("tdd",), "current": ("pinst", "pst", "plt")}
_OF_GROUPS = ("u2", "u0")
_OF_LOADS = ("p", "q", "s", "pf", "dpf")


class Packer:
    def __init__(self, plan: Plan, station: str, source: str, origin: Origin) -> None:
        self.plan = plan
        channels, wiring = plan.channels, plan.wiring
        self._had = np.array([[q not in _LACKED[c.kind] for q in _OF_CHANNELS] for c in channels])
        names = [channel.name for channel in channels]
        values = [f"{names[row]}.{_OF_CHANNELS[at]}" for row, at in np.argwhere(self._had)]
        values += [f"{group.name}.{each}" for group in wiring.groups for each in _OF_GROUPS]
        values += [f"{load.name}.{each}" for load in wiring.loads for each in _OF_LOADS]
        values += [f"{name}.h{order}" for name in names for order in range(MAX_ORDER + 1)]
        values += [f"{name}.ih{order}" for name in names for order in range(MAX_ORDER)]
        demand_a = plan.quality.demand_current_a or 0.0
        demands = [c.demand_rms or demand_a * (c.kind == "current") for c in channels]
        self.description = Description(
            station,
            source,
            origin,
            plan.nominal_frequency_hz,
            tuple(
                StoredChannel(c.name, c.kind, c.phase, c.circuit, float(c.nominal_rms), demand)
                for c, demand in zip(channels, demands, strict=True)
            ),
            tuple(tuple(names[row] for row in rows) for rows in wiring.supplies),
            tuple((group.name, tuple(names[row] for row in group.rows)) for group in wiring.groups),
            tuple(plan.phasor_names),
            tuple(values),
            tuple(f"{load.name}.{each}" for load in wiring.loads for each in power.ENERGY_COLUMNS),
        )
        self._frame_type = frame_type(self.description)

    def frames(self, frames: Sequence[PhasorFrame]) -> bytes:
        rows = [
            (
                frame.time_ns,
                frame.frequency_hz,
                frame.rocof_hz_per_s,
                math.nan if (bound_ns := frame.time_quality.error_bound_ns) is None else bound_ns,
                frame.flags,
                TIME_STATES.index(frame.time_quality.state),
                frame.phasors,
            )
            for frame in frames
        ]
        return np.array(rows, self._frame_type).tobytes()

    def aggregate(self, aggregate: Aggregate) -> AggregateRow:
        values, energy, quality = aggregate.values, aggregate.energy, aggregate.time_quality
        return AggregateRow(
            aggregate.time_ns,
            float(aggregate.coverage),
            int(aggregate.flags),
            quality.state,
            quality.error_bound_ns,
            _known(aggregate.frequency_hz),
            b"" if values is None else self._values(values, aggregate),
            b"" if energy is None else energy.astype(ENERGY_TYPE).tobytes(),
        )

    def event(self, event: Event) -> EventRow:
        return EventRow(
            int(event.time_ns),
            event.kind,
            float(event.duration_s),
            _known(event.extreme_v),
            float(event.nominal_v),
            msgspec.json.encode([self.plan.channels[row].name for row in event.rows]).decode(),
            _known(event.changes_v.get("largest_change", math.nan)),
            _known(event.changes_v.get("steady_change", math.nan)),
            bool(event.start_missed),
            bool(event.unfinished),
            int(event.flags),
            event.time_quality.state,
            event.time_quality.error_bound_ns,
            None if event.reference_v is None else _known(event.reference_v),
        )

    def _values(self, values: Values, aggregate: Aggregate) -> bytes:
        own = {"rms": values.rms, "dc": values.dc, "thd": values.thd_percent}
        own |= {"tdd": values.tdd_percent} | aggregate.flicker
        unknown = np.full(len(values.rms), math.nan)
        powers = [power.ACTIVE, power.REACTIVE, power.APPARENT]
        parts = (
            np.array([own.get(name, unknown) for name in _OF_CHANNELS]).T[self._had],
            values.unbalance_percent,
            np.array([[*row[powers], *power.power_factors(row)] for row in values.power]),
            values.harmonics,
            values.interharmonics,
        )
        return np.concatenate([part.ravel() for part in parts]).astype(VALUE_TYPE).tobytes()


def _known(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
