"""The data section, or `.dat` file, read a few rows at a time."""

import io
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pmu.arrays import Floats
from pmu.errors import InputError
from pmu.formats.comtrade.header import VALUE_TYPES, Header
from pmu.formats.text import printable, unicode_encoding
from pmu.formats.waveform import ROWS_AT_ONCE, Progress, unwatched

_MAX_LINE_CHARACTERS = 2**20
_MAX_BATCH_CHARACTERS = 2**22
_MISSING_TIMESTAMP = 0xFFFFFFFF
_MISSING_ASCII = (99999, 999999)
_AS_COMMAS = str.maketrans(",;\t", ".,,")
_PADDING = " \t\n\x1a\0"


@dataclass(frozen=True)
class Rows:
    numbers: Floats
    timestamps: Floats  # in ticks; NaN if absent
    values: Floats  # as stored, by analog channel and row; NaN if missing


def row_type(data_format: str, analog_count: int, status_count: int) -> np.dtype[np.void]:
    return np.dtype(
        [
            ("number", "<u4"),
            ("timestamp", "<u4"),
            ("analog", VALUE_TYPES[data_format], (analog_count,)),
            ("status", "<u2", (math.ceil(status_count / 16),)),
        ]
    )


def read_rows(
    path: Path, offset: int, header: Header, progress: Progress = unwatched
) -> Iterator[Rows]:
    """The rows from byte `offset` on. A last row that was cut short is left out."""
    size = max(path.stat().st_size, 1)
    with path.open("rb") as file:
        file.seek(offset)
        with io.TextIOWrapper(file, unicode_encoding(file.peek(4)), errors="replace") as text:
            ascii_format = header.data_format == "ASCII"
            for rows in (
                _ascii_rows(text, path, header)
                if ascii_format
                else _binary_rows(file, path, header)
            ):
                yield rows
                progress("Reading", file.tell() / size)


def _binary_rows(file: io.BufferedReader, path: Path, header: Header) -> Iterator[Rows]:
    layout = row_type(header.data_format, len(header.analogs), header.status_count)
    while len(data := file.read(ROWS_AT_ONCE * layout.itemsize)) >= layout.itemsize:
        if not file.peek(1):
            # Some recorders pad the file with 0x1A bytes.
            data = data[: math.ceil(len(data.rstrip(b"\x1a")) / layout.itemsize) * layout.itemsize]
        rows = np.frombuffer(data, layout, len(data) // layout.itemsize)
        if not len(rows):
            return
        numbers = rows["number"].astype(np.float64)
        if np.count_nonzero(~np.isin(np.diff(numbers), (0, 1))) > len(rows) / 2:
            raise InputError(
                f"{path}: its rows are not the {layout.itemsize}-byte {header.data_format} rows "
                "that the configuration describes"
            )
        stored = rows["analog"].T
        with np.errstate(invalid="ignore"):
            values = np.ascontiguousarray(stored, np.float64)
        if stored.dtype.kind == "i":
            values[stored == np.iinfo(stored.dtype).min] = math.nan
        else:
            values[~(np.abs(values) < 3.4e38)] = math.nan
        absent = rows["timestamp"] == _MISSING_TIMESTAMP
        yield Rows(numbers, np.where(absent, math.nan, rows["timestamp"]), values)


def _ascii_rows(text: io.TextIOBase, path: Path, header: Header) -> Iterator[Rows]:
    width = 2 + len(header.analogs)
    maxima = np.array([[analog.maximum] for analog in header.analogs])
    for lines in _line_batches(text, path, header):
        try:
            texts = list(lines.values())
            table = np.loadtxt(texts, delimiter=",", usecols=range(width), ndmin=2, comments=None)
        except ValueError:  # an empty field, or a mistake to find
            table = np.array(
                [_parse(line, width, f"{path}, line {n}") for n, line in lines.items()]
            )
        table[~(np.abs(table) < 1e15)] = math.nan  # no count, time or sample is that large
        values = np.ascontiguousarray(table[:, 2:].T)
        # Where the declared range includes the marker, it is a value like any other.
        values[np.isin(values, _MISSING_ASCII) & (values > maxima)] = math.nan
        yield Rows(table[:, 0], table[:, 1].copy(), values)  # a view would pin the table


def _line_batches(text: io.TextIOBase, path: Path, header: Header) -> Iterator[dict[int, str]]:
    """Rows by line number, each checked for its number of fields."""
    least = 2 + len(header.analogs)  # some recorders leave the status fields out
    most = least + header.status_count
    batch: dict[int, str] = {}
    letters = 0
    short: InputError | None = None  # forgiven only in the last row
    for number, raw in enumerate(iter(lambda: text.readline(_MAX_LINE_CHARACTERS), ""), 1):
        line = raw.strip(_PADDING).replace('"', "")
        if ";" in line or ("\t" in line and "," not in line):  # a spreadsheet has saved it
            line = line.translate(_AS_COMMAS)
        if not line.strip(","):
            continue
        if short:
            raise short
        found = line.count(",") + 1
        if found < least or (found > most and any(line.split(",")[most:])):
            short = InputError(f"{path}, line {number}: has {found} fields, not {most}")
            if found > most or number == 1:
                raise short
            continue
        least = min(found, most)
        batch[number] = line
        if len(batch) == ROWS_AT_ONCE or (letters := letters + len(line)) > _MAX_BATCH_CHARACTERS:
            yield batch
            batch, letters = {}, 0
    if batch:
        yield batch


def _parse(line: str, width: int, where: str) -> list[float]:
    values = []
    for field in line.split(",")[:width]:
        try:
            values.append(float(field) if field.strip() else math.nan)
        except ValueError:
            raise InputError(f"{where}: {printable(field)[:40]!r} is not a number") from None
    return values
