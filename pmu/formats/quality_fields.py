"""The fields of the `spectrum`, `event` and `aggregate` records."""

from typing import Any

import numpy as np

from pmu.core import power
from pmu.core.arrays import Floats
from pmu.core.plan import Plan
from pmu.core.records import Aggregate, Components, Event, SpectrumReport, Values

Fields = dict[str, Any]

_COMMON = ("rms", "dc", "thd", "harmonics", "interharmonics")


class QualityFields:
    def __init__(self, plan: Plan) -> None:
        self._channels = plan.channels
        self._wiring = plan.wiring

    def spectrum(self, report: SpectrumReport) -> Fields:
        fields = self._values(report.values, report.energy, {"pinst": report.pinst})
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
        }

    def aggregate(self, aggregate: Aggregate) -> Fields:
        fields = {
            "interval": aggregate.interval,
            "coverage": round(aggregate.coverage, 6),
            "frequency": aggregate.frequency_hz,
        }
        if aggregate.values is None or aggregate.energy is None:
            return fields
        return fields | self._values(aggregate.values, aggregate.energy, aggregate.flicker)

    def _values(self, values: Values, energy: Floats, flicker: dict[str, Floats]) -> Fields:
        by_kind = {"voltage": flicker, "current": {"tdd": values.tdd_percent}}
        common = (
            values.rms,
            values.dc,
            values.thd_percent,
            values.harmonics,
            values.interharmonics,
        )
        rows = zip(self._channels, *(each.tolist() for each in common), strict=True)
        channels = {}
        for row, (channel, *numbers) in enumerate(rows):
            channels[channel.name] = fields = dict(zip(_COMMON, numbers, strict=True))
            for key, of in by_kind[channel.kind].items():
                fields[key] = of.item(row)
        ratios = zip(self._wiring.groups, values.unbalance_percent.tolist(), strict=True)
        loads = zip(self._wiring.loads, values.power, energy.tolist(), strict=True)
        return {
            "channels": channels,
            "unbalance": {g.name: {"negative": u2, "zero": u0} for g, (u2, u0) in ratios},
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
