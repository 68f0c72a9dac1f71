"""Reads a sheet's rows in turn, as times and numbers."""

import csv
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import TextIO

import numpy as np

from pmu.arrays import Floats
from pmu.errors import InputError
from pmu.formats.sheets.layout import find_layout, is_blank, number, split_rows
from pmu.formats.sheets.times import Stamps
from pmu.formats.text import guess_encoding, unicode_encoding

_MAX_LINE_LETTERS = 2**20
_HEAD_BYTES, _HEAD_LINES = 2**22, 400
_CHUNK_ROWS = 2048


class Sheet:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.notes: list[str] = []
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
        if head.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
            raise InputError(f"{path}: a workbook or an archive; save or unpack it as CSV")
        self._encoding = unicode_encoding(head)
        if self._encoding == "utf-8-sig" and "\ufffd" in head.decode(errors="replace")[:-1]:
            self._encoding = guess_encoding(head[: _HEAD_BYTES // 64])
        with self._lines() as lines:
            some, letters = [], 0
            for line in islice(lines, _HEAD_LINES):
                some.append(line)
                if (letters := letters + len(line)) > _HEAD_BYTES // 16 and len(some) > 20:
                    break
            self.layout = find_layout(some)

    def chunks(
        self, places: list[int], advance: Callable[[int], None] = lambda _: None
    ) -> Iterator[tuple[Floats, Floats]]:
        """Unix seconds, and those columns by row. NaN is no value. `advance` is told of letters."""
        layout, stamps = self.layout, Stamps()
        odd_rows = odd_cells = 0
        with self._lines(advance) as lines:
            rows = islice(split_rows(lines, layout.separator), layout.header_rows, None)
            while chunk := list(islice(rows, _CHUNK_ROWS)):
                times_s, values = [], []
                for row in chunk:
                    time_s = self._time_s(" ".join(row[layout.time_cells]).strip(), stamps)
                    if not abs(time_s) < 1e12 or any(row[layout.width :]):
                        odd_rows += any(row)
                        continue
                    row += [""] * (layout.width - len(row))
                    cells = [row[place] for place in places]
                    numbers = [number(cell, layout.decimal_comma) for cell in cells]
                    if math.isnan(sum(numbers)):
                        lost = (c for c, n in zip(cells, numbers, strict=True) if math.isnan(n))
                        odd_cells += sum(not is_blank(cell) for cell in lost)
                    times_s.append(time_s)
                    values.append(numbers)
                yield np.array(times_s), np.array(values).reshape(len(times_s), len(places))
        counts = {
            "Rows passed over, for no time or too many cells": odd_rows,
            "Cells that are not numbers, and count as dropouts": odd_cells,
        }
        self.notes = [f"{what}: {count}." for what, count in counts.items() if count]
        if doubtful := stamps.doubtful_date:
            self.notes.append(
                f"{doubtful} is read with the {'month' if '/' in doubtful else 'day'} first."
            )

    def _time_s(self, text: str, stamps: Stamps) -> float:
        if scale := self.layout.time_scale:
            return number(text, self.layout.decimal_comma) * scale[0] + scale[1]
        return stamps.seconds(text)

    @contextmanager
    def _lines(self, advance: Callable[[int], None] = lambda _: None) -> Iterator[Iterator[str]]:
        try:
            with self.path.open(encoding=self._encoding, errors="replace") as file:
                yield _bounded_lines(file, advance)
        except csv.Error:
            raise InputError(f"{self.path}: not CSV, or a quote is never closed") from None
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None


def _bounded_lines(file: TextIO, advance: Callable[[int], None]) -> Iterator[str]:
    letters = 0
    while line := file.readline(_MAX_LINE_LETTERS):
        if len(line) == _MAX_LINE_LETTERS:
            raise InputError("a line is longer than the limit of 1 MiB")
        if (letters := letters + len(line)) > _MAX_LINE_LETTERS:
            advance(letters)
            letters = 0
        if (line := line.strip("\0\x1a\n")).strip():
            yield line + "\n"
