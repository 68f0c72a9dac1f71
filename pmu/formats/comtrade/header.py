"""The configuration section, or `.cfg` file."""

import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime

from pmu.errors import InputError
from pmu.formats.text import printable
from pmu.timebase.mapping import NS_PER_S

MAX_ANALOG_CHANNELS = 2_000
MAX_STATUS_CHANNELS = 20_000
MAX_RATES = 100_000

# The type of one analog value in each binary format.
VALUE_TYPES = {"BINARY": "<i2", "BINARY32": "<i4", "FLOAT32": "<f4"}

_DATE_TIME = re.compile(
    r"(\d{1,2})[/.-](\d{1,2})[/.-](\d{4}|\d{2})\s*,\s*(\d{1,2}):(\d{1,2}):(\d{1,2})(?:\.(\d*))?"
)


@dataclass(frozen=True)
class Analog:
    name: str
    phase: str
    unit: str
    scale: float  # a stored value times this, plus `offset`, is primary, in `unit`
    offset: float
    skew_s: float
    maximum: float  # the largest stored value, as declared


@dataclass(frozen=True)
class Header:
    station: str
    analogs: tuple[Analog, ...]
    status_count: int
    line_frequency_hz: float
    rates: tuple[tuple[float, int], ...]  # S/s and the row that ends it; none if timestamps rule
    declared_rows: int
    start_ns: int  # of the first row
    data_format: str
    tick_s: float  # the timestamps' unit
    notes: tuple[str, ...]


class _Lines:
    """The header's lines, with errors that name the line."""

    def __init__(self, text: str, label: str) -> None:
        numbered = enumerate(text.replace("\x1a", "").replace("\0", "").split("\n"), 1)
        self._lines = [(number, line) for number, line in numbered if line.strip()][::-1]
        self._label = label
        self._number = 0

    def __bool__(self) -> bool:
        return bool(self._lines)

    def fields(self, what: str, least: int = 1) -> list[str]:
        if not self._lines:
            raise InputError(f"{self._label}: ends where {what} should be")
        self._number, line = self._lines.pop()
        fields = [printable(field).strip() for field in line.split(",")]
        if len(fields) < least:
            raise self.error(f"expected {what}, found {printable(line).strip()[:60]!r}")
        return fields

    def number(self, text: str, what: str, default: float | None = None) -> float:
        if not text and default is not None:
            return default
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.error(f"{what} must be a number, not {text[:40]!r}")
        return value

    def positive(self, text: str, what: str) -> float:
        """A rate or a multiplier; 0 if there is none."""
        value = self.number(text, what, 0)
        if value and not 1e-9 <= value <= 1e9:
            raise self.error(f"{what} must be from 1e-9 to 1e9, not {text[:40]}")
        return value

    def count(self, text: str, what: str, most: float) -> int:
        value = self.number(text, what)
        if not (value.is_integer() and 0 <= value <= most):
            raise self.error(
                f"{what} must be a whole number from 0 to {most:,.0f}, not {text[:40]}"
            )
        return int(value)

    def error(self, problem: str) -> InputError:
        return InputError(f"{self._label}, line {self._number}: {problem}")


def parse_header(text: str, label: str) -> Header:
    """Parse any revision from 1991 to 2013. `label` names the file in errors."""
    lines = _Lines(text, label)
    notes: list[str] = []
    station, _, revision, *_ = *lines.fields("the station's name"), "", ""
    analog_count, status_count = _channel_counts(lines)
    analogs = tuple(_analog(lines, notes) for _ in range(analog_count))
    for _ in range(status_count):
        lines.fields("a status channel", 2)
    line_frequency_hz = lines.number(lines.fields("the line frequency")[0], "the line frequency", 0)
    rates, declared_rows = _rates(lines)
    start_ns, tick_s = _start(lines, revision in ("", "1991"), notes)
    lines.fields("the trigger time")
    data_format = lines.fields("the data format")[0].upper()
    if data_format != "ASCII" and data_format not in VALUE_TYPES:
        allowed = ", ".join(["ASCII", *VALUE_TYPES])
        raise lines.error(f"the data format must be one of {allowed}, not {data_format[:40]!r}")
    if lines:
        tick_s *= lines.positive(lines.fields("the time multiplier")[0], "the time multiplier") or 1
    if lines:
        start_ns -= _utc_offset_s(lines) * NS_PER_S
    else:
        notes.append("The file gives no time zone, so its clock is taken as UTC.")
    return Header(
        station,
        analogs,
        status_count,
        line_frequency_hz,
        rates,
        declared_rows,
        start_ns,
        data_format,
        tick_s,
        tuple(notes),
    )


def _channel_counts(lines: _Lines) -> tuple[int, int]:
    _, analog, status, *_ = lines.fields("COMTRADE channel counts such as 8,6A,2D", 3)
    return (
        lines.count(analog.rstrip("Aa"), "the number of analog channels", MAX_ANALOG_CHANNELS),
        lines.count(status.rstrip("Dd"), "the number of status channels", MAX_STATUS_CHANNELS),
    )


def _analog(lines: _Lines, notes: list[str]) -> Analog:
    fields = lines.fields("an analog channel of 10 or 13 fields", 10)
    if any(fields[13:]):
        raise lines.error("more than 13 fields: is there a comma in a name, or a decimal comma?")
    number, name, phase, _, unit, scale, offset, skew, _, maximum, primary, secondary, side, *_ = (
        *fields,
        *[""] * 3,
    )
    name = name or f"channel {number}"
    ratio = 1.0
    if side.upper() == "S":
        primary_side = lines.number(primary, "the primary rating", 0)
        secondary_side = lines.number(secondary, "the secondary rating", 0)
        if primary_side and secondary_side:
            ratio = primary_side / secondary_side
        else:
            notes.append(f"{name} has no transformer ratio, so its values stay secondary.")
    return Analog(
        name,
        phase,
        unit,
        ratio * lines.number(scale, "the multiplier"),
        ratio * lines.number(offset, "the offset", 0),
        1e-6 * lines.number(skew, "the skew", 0),
        lines.number(maximum, "the maximum", 0),
    )


def _rates(lines: _Lines) -> tuple[tuple[tuple[float, int], ...], int]:
    count = lines.count(lines.fields("the number of rates")[0], "the number of rates", MAX_RATES)
    rates = []
    for _ in range(max(count, 1)):
        rate, end_row, *_ = lines.fields("a sample rate and its last sample", 2)
        rate_hz = lines.positive(rate, "the sample rate")
        rates.append((rate_hz, lines.count(end_row, "the last sample", 1e12)))
    usable = count > 0 and all(rate_hz > 0 for rate_hz, _ in rates)
    return tuple(rates) if usable else (), rates[-1][1]


def _start(lines: _Lines, month_first: bool, notes: list[str]) -> tuple[int, float]:
    """The first row's time, and the timestamps' unit, which that time's digits imply."""
    text = ",".join(lines.fields("the start time")[:2])
    if not re.search("[1-9]", text.partition(",")[0]):
        notes.append("The file gives no date, so time starts at 0.")
        return 0, 1e-6
    order = "mm/dd/yy" if month_first else "dd/mm/yyyy"
    problem = lines.error(f"the start time must be {order},hh:mm:ss.ssssss, not {text[:60]!r}")
    if not (match := _DATE_TIME.fullmatch(text)):
        raise problem
    day, month, year, hour, minute, second = map(int, match.groups()[:6])
    if month_first:
        day, month = month, day
    if month > 12 >= day:
        day, month = month, day
        notes.append(f"The start date cannot be {order}, so day and month are exchanged.")
    if len(match[3]) == 2:
        year += 1900 if year >= 70 else 2000
    try:
        minute_s = datetime(year, month, day, hour, minute, tzinfo=UTC).timestamp()
    except ValueError:
        raise problem from None
    if second > 60:
        raise problem
    digits = match[7] or ""
    start_ns = (int(minute_s) + second) * NS_PER_S + int(digits[:9].ljust(9, "0"))
    return start_ns, 1e-9 if len(digits) > 6 else 1e-6


def _utc_offset_s(lines: _Lines) -> int:
    code = lines.fields("the time code")[0]
    if not (match := re.fullmatch(r"([+-]?)(\d{0,2})(?:h(\d{0,2}))?|x", code, re.IGNORECASE)):
        raise lines.error(f"the time code must be like 0, -5 or +5h30, not {code[:40]!r}")
    offset_s = 3600 * int(match[2] or 0) + 60 * int(match[3] or 0)
    return -offset_s if match[1] == "-" else offset_s
