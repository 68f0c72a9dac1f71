"""The few values that suit a gauge or an analog channel, each with a name such as `VA.thd`."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from pmu.plan import Plan
from pmu.quality import power
from pmu.quality.wiring import Wiring
from pmu.records import Aggregate, SpectrumReport

Origin = Literal["spectrum", "10min", "2h"]


class Headline(NamedTuple):
    owner: str  # a channel, a three-phase group or a load
    quantity: str
    row: int  # the owner's place among its like

    @property
    def name(self) -> str:
        return f"{self.owner}.{self.quantity}"

    @property
    def origin(self) -> Origin:
        return "10min" if self.quantity == "pst" else "2h" if self.quantity == "plt" else "spectrum"

    def read(self, record: SpectrumReport | Aggregate) -> float:
        """From a record of its origin, in the unit that the JSON has."""
        if isinstance(record, Aggregate):
            return float(record.flicker[self.quantity][self.row])
        values = record.values
        if self.quantity == "pf":
            return power.power_factors(values.power[self.row])[0]
        columns = {
            "rms": values.rms,
            "dc": values.dc,
            "thd": values.thd_percent,
            "tdd": values.tdd_percent,
            "pinst": record.pinst,
            "u2": values.unbalance_percent[:, 0],
            "u0": values.unbalance_percent[:, 1],
            "p": values.power[:, power.ACTIVE],
            "q": values.power[:, power.REACTIVE],
            "s": values.power[:, power.APPARENT],
        }
        return float(columns[self.quantity][self.row])


def headlines(plan: Plan) -> Iterator[Headline]:
    wiring = Wiring(plan.channels)
    supplied = {row for rows in wiring.supplies for row in rows}
    for row, channel in enumerate(plan.channels):
        own = ["tdd"] if channel.kind == "current" else ["pinst", "pst", "plt"] * (row in supplied)
        yield from (Headline(channel.name, name, row) for name in ["rms", "dc", "thd", *own])
    for row, group in enumerate(wiring.groups):
        yield from (Headline(group.name, name, row) for name in ("u2", "u0"))
    for row, load in enumerate(wiring.loads):
        yield from (Headline(load.name, name, row) for name in ("p", "q", "s", "pf"))
