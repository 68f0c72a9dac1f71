"""Unbalance, and the power and energy of IEEE 1459."""

import math

import numpy as np

from pmu.arrays import Bools, Complexes, Floats
from pmu.phasor.sequence import FORTESCUE
from pmu.quality.wiring import Group, Load

# The columns of a load's power. `LIVE` is 1 if its voltage and its current have a fundamental.
ACTIVE, REACTIVE, APPARENT, FUNDAMENTAL_ACTIVE, LIVE = range(5)
ENERGY_COLUMNS = (
    "active_import",
    "active_export",
    "reactive_import",
    "reactive_export",
    "apparent",
    "hours",  # for which the power was known
)
_LONGEST_OVERLAP_NS = 300_000_000  # of two windows; any more is time that has stepped back


def unbalance_percent(group: Group, fundamentals: Complexes, present: Bools) -> list[float]:
    """The negative and the zero sequence, over the positive."""
    rows = list(group.rows)
    positive, negative, zero = np.abs(FORTESCUE @ group.matrix @ fundamentals[rows]).tolist()
    if not (present[rows].any() and positive > 0):
        return [math.nan, math.nan]
    return [100 * negative / positive, math.nan if group.three_wire else 100 * zero / positive]


def power(load: Load, spectrum: Complexes, fundamentals: Complexes, present: Bools) -> list[float]:
    """From the RMS phasors of every bin of each channel, and those of its fundamental."""
    v_rows, i_rows = list(load.voltage.rows), list(load.current.rows)
    # By Parseval's theorem, the product of two of these rows is the mean product of the signals.
    volts = load.voltage.matrix @ spectrum[v_rows].view(float)
    amperes = load.current.matrix @ spectrum[i_rows].view(float)
    v1, i1 = load.voltage.matrix @ fundamentals[v_rows], load.current.matrix @ fundamentals[i_rows]
    v_square, i_square = np.vdot(volts, volts), np.vdot(amperes, amperes)
    if len(volts) == 1:
        apparent, fundamental = math.sqrt(v_square * i_square), v1[0] * i1[0].conj()
    else:
        # The effective voltage and current, with the neutral's current as the phases' sum.
        zero, neutral = volts.sum(axis=0), amperes.sum(axis=0)
        v_effective = math.sqrt((6 * v_square - zero @ zero) / 18)
        apparent = 3 * v_effective * math.sqrt((i_square + neutral @ neutral) / 3)
        # With the phase order reversed, it is the other sequence that carries the power.
        sequence = FORTESCUE[np.abs(FORTESCUE[:2] @ v1).argmax()]
        fundamental = 3 * (sequence @ v1) * (sequence @ i1).conj()
    live = present[v_rows].any() and present[i_rows].any()
    return [np.vdot(volts, amperes), fundamental.imag, apparent, fundamental.real, float(live)]


def power_factors(row: Floats) -> tuple[float, float]:
    """P / S, and the same for the fundamental. Both take the sign of the active power."""
    active, reactive, apparent, fundamental_active, live = row.tolist()
    fundamental_apparent = math.hypot(fundamental_active, reactive)
    if not (live > 0 and apparent > 0 and fundamental_apparent > 0):
        return math.nan, math.nan
    return active / apparent, fundamental_active / fundamental_apparent


class EnergyMeter:
    """Totals since the start, by load: in Wh, varh and VAh."""

    def __init__(self, load_count: int) -> None:
        self.totals = np.zeros((load_count, len(ENERGY_COLUMNS)))
        self._end_ns: float = -math.inf

    def add(self, powers: Floats, start_ns: int, end_ns: int) -> Floats:
        """Count a window, less any part that the one before it covered, and give the totals."""
        overlaps = start_ns < self._end_ns < start_ns + _LONGEST_OVERLAP_NS
        hours = max(end_ns - (self._end_ns if overlaps else start_ns), 0) / 3.6e12
        self._end_ns = end_ns
        active, reactive = powers[:, ACTIVE], powers[:, REACTIVE]
        rates = [active, -active, reactive, -reactive, powers[:, APPARENT], ~np.isnan(active)]
        self.totals = self.totals + hours * np.fmax(np.array(rates).T, 0)
        return np.asarray(self.totals)
