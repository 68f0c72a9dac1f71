"""Finds out from a file's first rows how it is laid out."""

import csv
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from statistics import median

from pmu.errors import InputError
from pmu.formats.sheets.times import is_stamp, number_scale
from pmu.formats.text import printable

_SEPARATORS = "\t;|, "  # of those that fit equally well, the first
_TIME_HEADING = re.compile(r"(?i)time|date|^\W*(t|ts|utc|soc|secs?|seconds)\W*$|zeit|tiempo|время")
_TIME_NAME = re.compile(r"(?i)time( ?stamp)?([\W_]+(s|ms|sec|utc))?\W*$")
_UNIT = re.compile(
    r"(?i)[(\[]?([kmµu]?(hz|hz/s|v|volts?|a|amps?|w|va?r|s|sec)|[km]va|deg(rees?)?|rad(ians?|/s)?"
    r"|°|%|-|p\.?u\.?|rpm)[)\]]?"
)
# As a spreadsheet shows it: 1,234.5, 1 234.5, (12.5) or 12.5-.
_FORMATTED = re.compile(
    r"((?P<minus>-)|(?P<bracket>\())?"
    r"(?P<size>([1-9]\d{0,2}([,'\s]\d{3})+|\d+)(\.\d*)?([eE][-+]?\d+)?)(?(bracket)\)|-?)"
)
_SWAPPED_MARKS = str.maketrans(",.", ".,")
_NO_VALUE = {"", "nan", "null", "none", "na", "n/a", "#n/a", "-", "--"}
_MAX_NAME_LETTERS = 200


@dataclass(frozen=True)
class Column:
    place: int
    name: str
    unit: str
    headings: tuple[str, ...]  # its cell in each header row


@dataclass(frozen=True)
class Layout:
    separator: str
    decimal_comma: bool
    header_rows: int
    width: int
    time_cells: slice  # one, or a date and a time of day
    time_scale: tuple[float, float] | None  # factor and offset; None for timestamps as text
    columns: list[Column]


def split_rows(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def number(cell: str, decimal_comma: bool) -> float:
    """NaN unless it is one."""
    try:
        return float(cell.replace(".", "?").replace(",", ".") if decimal_comma else cell)
    except ValueError:
        pass
    cell = cell.strip().replace("\u2212", "-")
    if decimal_comma:
        cell = cell.translate(_SWAPPED_MARKS)
    if not (match := _FORMATTED.fullmatch(cell)):
        return math.nan
    size = float(re.sub(r"[,'\s]", "", match["size"]))
    return -size if match["minus"] or match["bracket"] or cell.endswith("-") else size


def is_blank(cell: str) -> bool:
    return cell.strip().casefold() in _NO_VALUE


def find_layout(lines: list[str]) -> Layout:
    """`lines` are the file's first."""
    tables = {
        separator: [[cell.strip() for cell in row] for row in split_rows(lines, separator)]
        for separator in _SEPARATORS
    }
    separator = max(tables, key=lambda each: _fit(tables[each]))
    rows = tables[separator]
    if not _fit(rows):
        raise InputError("has no rows of numbers; expected a time column, then signals")
    data = [row for row in rows if _is_data(row)]
    width = Counter(map(len, data)).most_common(1)[0][0]
    first = next(
        (at for at, pair in enumerate(pairwise(rows)) if _starts_data(*pair, width)),
        rows.index(data[0]),
    )
    data = [row for row in rows[first:] if len(row) == width and _is_data(row)] or data[:1]
    width = max([len(data[0]), *(len(row) for row in rows[first - 1 : first])])
    marks = Counter(
        "," in cell for row in data for cell in row if re.fullmatch(r"-?\d*[.,][-+\deE]+", cell)
    )
    decimal_comma = marks[True] > marks[False]

    headings = [row + [""] * (width - len(row)) for row in rows[:first] if _is_heading(row, width)]
    time_cells = _time_cells(headings, data[0])
    time_scale = None
    if not is_stamp(" ".join(data[0][time_cells])):
        times = [number(row[time_cells.start], decimal_comma) for row in data]
        if math.isnan(times[0]):
            raise InputError(
                f'"{data[0][time_cells.start][:40]}" is not a time; expected seconds, or a date '
                "and time such as 2026-03-01T12:00:00.033Z, in the first column"
            )
        step = median([abs(b - a) for a, b in pairwise(times)] or [0])
        heading = " ".join(row[time_cells.start] for row in headings)
        time_scale = number_scale(heading, times[0], step)
    # Left of a time that is near the front are only row numbers.
    first_place = time_cells.stop if time_cells.start < min(3, width - 1) else 0
    places = [at for at in range(first_place, width) if at not in range(width)[time_cells]]
    if not any(cell for row in headings + data for cell in row[width - 1 :]):
        places = places[:-1]  # a separator ends each line
    columns = _columns(headings, places)
    return Layout(separator, decimal_comma, first, width, time_cells, time_scale, columns)


def _is_value(cell: str) -> bool:
    return any(math.isfinite(number(cell, comma)) for comma in (False, True)) or is_stamp(cell)


def _is_data(row: list[str]) -> bool:
    values = sum(map(_is_value, row))
    return len(row) > 1 and values > 0 and 2 * values >= sum(not is_blank(cell) for cell in row)


def _fit(rows: list[list[str]]) -> float:
    """The share of the last rows' text that falls into values."""
    cells = [cell for row in rows[len(rows) // 2 :] if _is_data(row) for cell in row]
    letters = sum(len(cell) for row in rows[len(rows) // 2 :] for cell in row)
    return round(sum(len(cell) for cell in cells if _is_value(cell)) / max(letters, 1), 2)


def _starts_data(row: list[str], following: list[str], width: int) -> bool:
    """A header row of device numbers has no time, or none of the next row's kind."""
    if not (_is_data(row) and len(row) >= min(width, len(following))):
        return False
    return not following or re.sub(r"[-+\d.,eE ]+", "0", row[0]) == re.sub(
        r"[-+\d.,eE ]+", "0", following[0]
    )


def _is_heading(row: list[str], width: int) -> bool:
    """Not a title, nor a line such as `Exported,today`, even if a spreadsheet has padded it."""
    return len(row) >= width - 1 and any(row[min(2, width - 1 - (width > 2)) :])


def _time_cells(headings: list[list[str]], row: list[str]) -> slice:
    places = range(len(row))
    for place in places:
        if is_stamp(row[place]):
            return slice(place, place + 1)
        if is_stamp(" ".join(row[place : place + 2])):
            return slice(place, place + 2)
    named = (
        place
        for place in places
        for heading in headings
        if (_TIME_HEADING.search if place < min(2, len(row) - 1) else _TIME_NAME.match)(
            heading[place]
        )
    )
    place = next(named, 0)  # a row number may come before it
    return slice(place, place + 1)


def _columns(headings: list[list[str]], places: list[int]) -> list[Column]:
    rows = [[printable(row[place]).strip() for place in places] for row in headings]
    units = next(
        (row for row in rows[:0:-1] if 2 * sum(bool(_UNIT.fullmatch(c)) for c in row) > len(row)),
        None,
    )
    rows = [row for row in rows if row is not units]
    for row in rows[:-1]:  # a merged cell names all the columns under it
        for at in range(1, len(row)):
            row[at] = row[at] or row[at - 1]
    columns: dict[str, Column] = {}
    for at, place in enumerate(places):
        cells = [row[at] for row in rows if row[at]]
        parts = [
            cell
            for count, cell in enumerate(cells)
            if not any(re.search(rf"(^|\W){re.escape(cell)}$", other) for other in cells[:count])
        ]
        name = " ".join(parts)[:_MAX_NAME_LETTERS] or f"column {place + 1}"
        while name in columns:
            name = f"{name} ({place + 1})"
        unit = units[at].strip("()[]") if units else ""
        columns[name] = Column(place, name, unit, (*cells, unit))
    return [*columns.values()]
