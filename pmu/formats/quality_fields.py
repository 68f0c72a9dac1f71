"""The fields of the `spectrum`, `event` and `aggregate` records."""

from typing import Any

import numpy as np

from pmu.core import power
from pmu.core.arrays import Floats
from pmu.core.plan import Plan
from pmu.core.records import Aggregate, Components, Event, Flag, SpectrumReport

Fields = dict[str, Any]

_COMMON = ("rms", "dc", "thd", "harmonics", "interharmonics")


class QualityFields:
    def __init__(self, plan: Plan) -> None:
        self._channels, self._measured_count = plan.quality_channels, len(plan.channels)
        self._wiring = plan.wiring

    def spectrum(self, report: SpectrumReport) -> Fields:
        of_voltages = {"pinst": report.pinst}
        if report.signalling is not None:
            of_voltages["signalling"] = report.signalling
        fields = self._values(report, of_voltages, {}, self._measured_count)
        for row, channel in enumerate(fields["channels"].values()):
            found = report.components[row]
            channel["harmonic_angles"] = report.harmonic_angles_deg[row].tolist()
            channel["components"] = found and _components(found)
            channel["stationary"] = found and found.stationary
        return {"frequency": report.frequency_hz, "duration": report.duration_s} | fields

    def event(self, event: Event) -> Fields:
        return {
            "kind": event.kind,
            "duration": event.duration_s,
            "extreme": event.extreme_v,
            "nominal": event.nominal_v,
            "channels": [self._channels[row].name for row in event.rows],
            **event.changes_v,
            "start_missed": event.start_missed,
            "unfinished": event.unfinished,
            "at_least": Flag.CLIPPED in event.flags,
            "reference": event.reference_v,
        }

    def aggregate(self, aggregate: Aggregate) -> Fields:
        fields = {
            "interval": aggregate.interval,
            "coverage": round(aggregate.coverage, 6),
            "frequency": aggregate.frequency_hz,
        }
        if aggregate.values is None or aggregate.energy is None:
            return fields
        of_voltages = aggregate.flicker | aggregate.levels
        of_all = {"coverage": of_voltages.pop("coverage").round(6)}
        return fields | self._values(aggregate, of_voltages, of_all, len(self._channels))

    def _values(
        self,
        record: SpectrumReport | Aggregate,
        of_voltages: dict[str, Floats],
        of_all: dict[str, Floats],
        count: int,
    ) -> Fields:
        """For the first `count` channels."""
        values, energy = record.values, record.energy
        assert values is not None and energy is not None
        by_kind = {"voltage": of_voltages | of_all, "current": {"tdd": values.tdd_percent} | of_all}
        common = (
            values.rms,
            values.dc,
            values.thd_percent,
            values.harmonics,
            values.interharmonics,
        )
        rows = zip(self._channels, *(each[:count].tolist() for each in common), strict=False)
        channels: Fields = {}
        derived: Fields = {}
        for row, (channel, *numbers) in enumerate(rows):
            fields = dict(zip(_COMMON, numbers, strict=True))
            (channels if row < self._measured_count else derived)[channel.name] = fields
            for key, of in by_kind[channel.kind].items():
                fields[key] = of.item(row)
        ratios = zip(self._wiring.groups, values.unbalance_percent.tolist(), strict=True)
        loads = zip(self._wiring.loads, values.power, energy.tolist(), strict=True)
        return {
            "channels": channels,
            **({"line_voltages": derived} if derived else {}),
            "unbalance": {g.name: {"negative": u2, "zero": u0} for g, (u2, u0) in ratios},
            "reversed": self._wiring.named(record.reversed_groups),
            "power": {load.name: _power(row, totals) for load, row, totals in loads},
        }


def _components(found: Components) -> list[Fields]:
    columns = (found.frequencies_hz, np.abs(found.phasors), np.angle(found.phasors, deg=True))
    return [
        {"frequency": frequency_hz, "rms": rms, "angle": angle_deg}
        for frequency_hz, rms, angle_deg in np.array(columns).T.tolist()
    ]


def _power(row: Floats, energy: list[float]) -> Fields:
    true_factor, displacement_factor = power.power_factors(row)
    return {
        "active": row.item(power.ACTIVE),
        "reactive": row.item(power.REACTIVE),
        "apparent": row.item(power.APPARENT),
        "power_factor": true_factor,
        "displacement_power_factor": displacement_factor,
        "energy": dict(zip(power.ENERGY_COLUMNS, energy, strict=True)),
    }
