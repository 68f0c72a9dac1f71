"""One limit of a standard."""

from dataclasses import dataclass
from typing import Literal

from pmu.core.records import Interval

Quantity = Literal["frequency", "voltage", "plt", "unbalance", "thd", "tdd", "harmonic"]
Window = Literal["day", "week", "period"]  # a period is a week at least


@dataclass(frozen=True, kw_only=True)
class Rule:
    """In each window, `share_percent` of the values must be within the limits.

    All are in percent but Plt; frequency and voltage as departures from nominal.
    """

    standard: str
    quantity: Quantity
    order: int | None = None  # of a harmonic, or the highest in THD and TDD
    interval: Interval = "10min"
    window: Window = "week"
    share_percent: float
    low: float | None = None
    high: float | None
    overridden: bool = False
    lack: str | None = None  # of a fact, without which there is no verdict
    doubt: str | None = None  # why the limit may be too strict, so that nothing fails by it
