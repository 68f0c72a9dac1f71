"""A subject's stored values over some time, as the quantities that the standards limit."""

from array import array
from functools import cache

import numpy as np

from pmu.compliance.rule import Quantity
from pmu.compliance.subjects import Subject
from pmu.core.arrays import Floats, Indices
from pmu.core.records import MAX_ORDER, Flag, Interval
from pmu.core.utc import NS_PER_S
from pmu.history.reader import History
from pmu.history.schema import VALUE_TYPE, Description

INTERVALS_NS: dict[Interval, int] = {
    "3s": 3 * NS_PER_S,
    "10s": 10 * NS_PER_S,
    "10min": 600 * NS_PER_S,
    "2h": 7200 * NS_PER_S,
}

# `transient` only marks cycles that have no frequency; IEC 61000-4-30 flags nothing for it.
_LEFT_OUT = int(~Flag.TRANSIENT)
_EVENTS = int(Flag.DIP | Flag.SWELL | Flag.INTERRUPTION)
_GAPS = int(Flag.INCOMPLETE | Flag.MISSING)
_RMS, _PLT, _U2 = 0, MAX_ORDER + 1, MAX_ORDER + 2  # the orders lie between
_NAN = np.array(np.nan, VALUE_TYPE).tobytes()  # at place -1, for what a row lacks


class Values:
    """Of the intervals that lie wholly in the span."""

    def __init__(
        self, history: History, subject: Subject, interval: Interval, span_ns: tuple[int, int]
    ) -> None:
        self._subject, self.step_ns = subject, INTERVALS_NS[interval]
        places = cache(self._places)
        times, flags, hertz, packed = array("q"), array("q"), array("d"), bytearray()
        for description, row in history.rows(interval, span_ns[0] + self.step_ns - 1, span_ns[1]):
            if (wanted := places(description)) is not None:
                times.append(row.time_ns)
                flags.append(row.flags)
                hertz.append(row.frequency_hz or np.nan)
                if subject.channels:
                    packed += np.frombuffer(row.packed_values + _NAN, VALUE_TYPE)[wanted].data
        self.times_ns, self._flags, self._hertz = map(np.asarray, (times, flags, hertz))
        shape = (len(times), len(subject.channels), _U2 + 1)
        self._table = np.frombuffer(packed, VALUE_TYPE).reshape(shape).T
        self.flagged = self._flags & _LEFT_OUT != 0
        self.rightly_flagged = (self._flags & _EVENTS != 0) & (self._flags & _GAPS == 0)

    def members(self, quantity: Quantity) -> tuple[str, ...]:
        group = self._subject.group
        return (group,) if group and quantity == "unbalance" else self._subject.names

    def readings(self, quantity: Quantity, order: int | None) -> Floats:
        """As `of`, but frequency in hertz and voltage in volts."""
        if quantity == "frequency":
            return np.where(self.flagged, np.nan, self._hertz[None])
        if quantity == "voltage":
            return np.where(self.flagged, np.nan, self._table[_RMS].astype(float))
        return self.of(quantity, order)

    def of(self, quantity: Quantity, order: int | None) -> Floats:
        """By member and time, in the unit of a `Rule`. NaN if flagged or unknown."""
        with np.errstate(all="ignore"):
            values = self._compute(quantity, order or 0)
        return np.where(np.isfinite(values) & ~self.flagged, values, np.nan)

    def _compute(self, quantity: Quantity, order: int) -> Floats:
        table, bases = self._table, np.array(self._subject.bases)[:, None]
        if quantity == "frequency":
            nominal_hz = self._subject.reference.nominal_frequency_hz
            return np.asarray(100 * (self._hertz[None] / nominal_hz - 1))
        if quantity == "voltage":
            return np.asarray(100 * (table[_RMS] / bases - 1))
        if quantity in ("plt", "unbalance"):
            return np.asarray(table[_PLT] if quantity == "plt" else table[_U2, :1], float)
        orders = table[order if quantity == "harmonic" else 2 : order + 1]
        rms = np.sqrt(np.einsum("hct,hct->ct", orders, orders, dtype=float))
        return np.asarray(100 * rms / (bases if self._subject.kind == "current" else table[1]))

    def _places(self, description: Description) -> Indices | None:
        subject = self._subject
        if not subject.is_measured_by(description):
            return None
        at = {name: place for place, name in enumerate(description.values)}
        own = ["rms", *(f"h{order}" for order in range(1, MAX_ORDER + 1)), "plt"]
        names = [
            [*(f"{channel.name}.{each}" for each in own), f"{subject.group_in(description)}.u2"]
            for channel in subject.channels
        ]
        return np.array([at.get(name, -1) for row in names for name in row], np.intp)
