"""When each row was sampled, from the declared rates or else from the timestamps."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pmu.arrays import Floats
from pmu.errors import InputError
from pmu.formats.comtrade.header import Header
from pmu.formats.comtrade.rows import Rows

MAX_GAPS = 100_000
_SAME_RATE = 0.1  # a recorder that tracks the frequency changes its rate by less than this
_TIMESTAMP_WRAP = 2**32


@dataclass(frozen=True)
class Stretch:
    """Rows with no gap and nearly one rate. Time is linear between the rows listed."""

    rows: Floats
    times_s: Floats  # since the file's first row
    rate_hz: float  # the mean

    @property
    def first_row(self) -> int:
        return int(self.rows[0])

    @property
    def end_row(self) -> int:
        return int(self.rows[-1]) + 1

    @property
    def uniform(self) -> bool:
        return len(self.rows) <= 2


@dataclass(frozen=True)
class Timeline:
    stretches: list[Stretch]
    row_count: int
    notes: list[str]


def read_timeline(header: Header, chunks: Iterable[Rows], label: str) -> Timeline:
    if header.rates:
        return _from_rates(header, chunks, label)
    ticks = np.concatenate([np.empty(0), *(chunk.timestamps for chunk in chunks)])
    return _from_timestamps(ticks, header.tick_s, label)


def _from_timestamps(ticks: Floats, tick_s: float, label: str) -> Timeline:
    row_count = len(ticks)
    steps = np.diff(ticks)
    steps[steps < -_TIMESTAMP_WRAP / 2] += _TIMESTAMP_WRAP
    if (wrong := np.flatnonzero(~(steps * tick_s > 0))).size:
        raise InputError(
            f"{label}: no sample rate is declared, and the timestamp of row {wrong[0] + 2} is "
            "missing or not after the one before"
        )
    ticks = np.concatenate([[0], np.cumsum(steps)])
    # Rounding alone makes steps differ by a tick.
    tolerance = 1 + 2 * _SAME_RATE * np.minimum(steps[1:], steps[:-1])
    changes = np.flatnonzero(np.abs(np.diff(steps)) > tolerance) + 1
    if len(changes) > 2 * MAX_GAPS:
        raise InputError(f"{label}: the timestamps are too irregular to be those of a waveform")

    stretches = []
    free_row = 0
    for first_step, end_step in pairwise([0, *changes.tolist(), len(steps)]):
        if end_step - first_step < 3:  # the step across a gap
            continue
        rows = np.arange(max(first_step, free_row), end_step + 1.0)
        stamped = ticks[int(rows[0]) : end_step + 1]
        line = np.polynomial.Polynomial.fit(rows, stamped, 1)
        if np.abs(line(rows) - stamped).max() < 0.75:  # a steady rate, seen through rounding
            rows = rows[[0, -1]]
            stamped = line(rows)
        stretches.append(_stretch(rows, stamped * tick_s))
        free_row = end_step + 1
    return Timeline(stretches, row_count, [])


def _from_rates(header: Header, chunks: Iterable[Rows], label: str) -> Timeline:
    rates_hz = np.array([rate_hz for rate_hz, _ in header.rates])
    ends = np.maximum.accumulate([float(end_row) for _, end_row in header.rates])
    ends[-1] = np.inf  # rows past the declared count keep the last rate
    jumps_s, row_count = _jumps(rates_hz, ends, chunks, header.tick_s, label)

    notes = []
    if restarts := [row for row, step_s in jumps_s.items() if step_s <= 0]:
        notes.append(f"Rows after {restarts[0]} are passed over: their timestamps run backwards.")
    last = restarts[0] if restarts else row_count
    cuts = sorted({0, last, *(int(row) for row in (*ends, *jumps_s) if row < last)})

    pieces: list[list[tuple[int, float, float]]] = []  # by stretch: first row, its time, rate
    time_s, rate_hz = 0.0, 0.0
    for first, end in pairwise(cuts):
        before_hz, rate_hz = rate_hz, float(rates_hz[np.searchsorted(ends, first, side="right")])
        if first in jumps_s:
            time_s += jumps_s[first] - 1 / before_hz
        if first in jumps_s or abs(rate_hz - before_hz) > _SAME_RATE * rate_hz:
            pieces.append([])
        if not pieces[-1] or rate_hz != before_hz:
            pieces[-1].append((first, time_s, rate_hz))
        time_s += (end - first) / rate_hz

    stretches = []
    for piece, end in zip(pieces, [*(piece[0][0] for piece in pieces[1:]), last], strict=False):
        first, time_s, rate_hz = piece[-1]
        knots = np.array([*piece, (end - 1, time_s + (end - 1 - first) / rate_hz, rate_hz)])
        rows, times_s = knots[:, 0].copy(), knots[:, 1].copy()
        stretches.append(
            Stretch(rows, times_s, rate_hz) if len(piece) == 1 else _stretch(rows, times_s)
        )
    return Timeline(stretches, row_count, notes)


def _jumps(
    rates_hz: Floats, ends: Floats, chunks: Iterable[Rows], tick_s: float, label: str
) -> tuple[dict[int, float], int]:
    """The rows that do not follow on at the declared rate, with their true steps; the row count.

    The rates rule, since rounded timestamps drift. But only timestamps, or failing those the
    sample numbers, show that the recorder left something out.
    """
    odd_steps_s: dict[int, float] = {}
    count = 0
    before = np.full((2, 1), np.nan)
    resolution_s: float | None = None
    for chunk in chunks:
        rows = np.arange(count, count + len(chunk.numbers))
        # The step across a change of rate is made at the old rate.
        expected_s = 1 / rates_hz[np.searchsorted(ends, rows - 1, side="right")]
        columns = np.vstack([chunk.numbers, chunk.timestamps])
        number_steps, tick_steps = np.diff(columns, prepend=before)
        before = columns[:, -1:]
        if resolution_s is None:
            resolution_s = _resolution_s(tick_steps[1:], tick_s, expected_s[1:])

        steps_s = tick_steps * tick_s if resolution_s else number_steps * expected_s
        odd = np.abs(steps_s - expected_s) > np.maximum(expected_s / 2, 0.999 * resolution_s)
        odd &= (steps_s != 0) | bool(resolution_s)  # some recorders number every row alike
        for row, step_s, usual_s in zip(rows[odd], steps_s[odd], expected_s[odd], strict=True):
            if abs(odd_steps_s.get(row - 1, np.inf) + step_s - 2 * usual_s) < usual_s / 2:
                del odd_steps_s[row - 1]  # there and back again: one damaged row, and no gap
            else:
                odd_steps_s[int(row)] = float(step_s)
        if len(odd_steps_s) > MAX_GAPS:
            raise InputError(f"{label}: more than {MAX_GAPS:,} gaps between its rows")
        count += len(rows)

    # Only a timestamp that starts a segment can truly step back. The rest are counters that wrap.
    starts = set(ends.tolist()) if resolution_s else set()
    return {row: s for row, s in odd_steps_s.items() if s > 0 or row in starts}, count


def _resolution_s(tick_steps: Floats, tick_s: float, expected_s: Floats) -> float:
    """How finely the timestamps are really written, or 0 if they do not bear out the rate."""
    agree = np.abs(tick_steps * tick_s / expected_s - 1) <= 0.5
    if np.count_nonzero(agree) <= 0.95 * len(agree):
        return 0.0
    return tick_s * max(1, int(np.gcd.reduce(tick_steps[agree].astype(np.int64))))


def _stretch(rows: Floats, times_s: Floats) -> Stretch:
    return Stretch(rows, times_s, float((rows[-1] - rows[0]) / (times_s[-1] - times_s[0])))
