"""Reads the database, whether or not the daemon is writing it."""

import os
import sqlite3
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self, get_args

import msgspec

from pmu.core.errors import InputError
from pmu.core.records import Interval
from pmu.formats.moments import utc_text
from pmu.history import schema
from pmu.history.folder import DATABASE
from pmu.history.schema import CHUNK_NS, ROW_TYPES, TABLES, Description, EventRow, Origin
from pmu.history.settings import Series

# Each page is a transaction of its own. A long one would make the daemon's log file grow.
_PAGE_ROWS, _PAGE_CHUNKS = 1000, 20


class History:
    """A range holds the aggregates that end in (start, end], and all else in [start, end)."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._path = folder, folder / DATABASE
        self.damage: list[str] = []  # a sentence for each piece that was met and passed over
        self._damaged_spans: dict[Series, list[tuple[int, int]]] = {}
        self._descriptions: dict[int, Description] = {}
        if not self._path.is_file():
            raise InputError(f"{folder} has no {DATABASE}; expected the daemon's state folder")
        if not os.access(self._path, os.R_OK):
            raise InputError(f"{self._path}: Permission denied")
        # SQLite needs files beside the database, unless it is told that nobody is writing.
        idle = not (os.access(folder, os.W_OK) or Path(f"{self._path}-wal").exists())
        address = f"{self._path.absolute().as_uri()}?mode=ro&immutable={idle:d}"
        with self._explained():
            self._database = sqlite3.connect(address, uri=True, isolation_level=None)
            try:
                self._version = schema.version_of(self._database, self._path)
                if not self._version:
                    raise InputError(f"{self._path} is still empty")
            except BaseException:
                self._database.close()
                raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._database.close()

    def rows(self, series: Series, start_ns: int, end_ns: int) -> Iterator[tuple[Description, Any]]:
        """By rising time. A row of phasors may reach outside the range."""
        if not self._has(series):
            return
        first_ns, last_ns = _bounds(series, start_ns, end_ns)
        row_type, after = ROW_TYPES[series], (first_ns, 0)
        query = (
            f"SELECT id, setup, {self._columns(series)} FROM {TABLES[series]} "
            "WHERE (time_ns, id) > (?, ?) AND time_ns <= ? ORDER BY time_ns, id LIMIT ?"
        )
        size = _PAGE_CHUNKS if series == "phasors" else _PAGE_ROWS
        while page := self._query(query, [*after, last_ns, size]):
            for number, setup, *values in page:
                description, row = self._description(setup), row_type._make(values)
                if not schema.fits(row, description, series):
                    raise InputError(f"{self._path}: row {number} of {TABLES[series]} is damaged")
                yield description, row
            after = page[-1][2], page[-1][0]

    def damaged_spans(self, series: Series) -> list[tuple[int, int]]:
        """The ranges of time, in ns, in which rows were met that could not be read."""
        return sorted(self._damaged_spans.get(series, []))

    def descriptions(self, series: Series, start_ns: int, end_ns: int) -> dict[Description, int]:
        """Those of the range, the latest first, each with its number of rows."""
        if not self._has(series):
            return {}
        found = self._query(
            f"SELECT setup, count(*) FROM {TABLES[series]} WHERE time_ns BETWEEN ? AND ? "
            "GROUP BY setup ORDER BY max(time_ns) DESC",
            _bounds(series, start_ns, end_ns),
        )
        counts = Counter[Description]()  # two releases may have spelled one setup differently
        for setup, count in found:
            counts[self._description(setup)] += count
        return counts

    def latest_description(self) -> Description | None:
        [[setup]] = self._query("SELECT max(id) FROM setups")
        return None if setup is None else self._description(setup)

    def latest_events(self, count: int) -> list[tuple[Description, EventRow]]:
        """In the order of their writing."""
        columns = self._columns("events")
        found = self._query(
            f"SELECT setup, {columns} FROM events ORDER BY id DESC LIMIT ?", [count]
        )
        return [(self._description(row[0]), EventRow._make(row[1:])) for row in reversed(found)]

    def energies(self) -> dict[tuple[Origin, str], float]:
        found = self._query("SELECT origin, name, total FROM energy")
        return {(origin, name): total for origin, name, total in found}

    def sums(self) -> tuple[Description, bytes] | None:
        """Those of the latest checkpoint."""
        found = self._query("SELECT setup, sums FROM checkpoint") if self._version > 1 else []
        return (self._description(found[0][0]), found[0][1]) if found else None

    def extent(self, series: Series) -> str:
        """What there is of it, in words."""
        if not self._has(series):
            return "none"
        ends = (f"(SELECT {end}(time_ns) FROM {TABLES[series]})" for end in ("min", "max"))
        [[first_ns, last_ns]] = self._query(f"SELECT {', '.join(ends)}")
        if first_ns is None:
            return "none"
        return f"them from {utc_text(first_ns, 0)} to {utc_text(last_ns, 0)}"

    def _has(self, series: Series) -> bool:
        return self._version > 1 or series != "line_events"

    def _columns(self, series: Series) -> str:
        columns = ", ".join(ROW_TYPES[series]._fields)
        return columns if self._version > 1 else columns.replace("reference_v", "NULL")

    def _description(self, setup: int) -> Description:
        if setup not in self._descriptions:
            found = self._query("SELECT description FROM setups WHERE id = ?", [setup])
            with self._explained():
                text = found[0][0] if found else ""
                self._descriptions[setup] = msgspec.json.decode(text, type=Description)
        return self._descriptions[setup]

    def _query(self, query: str, values: Sequence[object] = ()) -> list[Any]:
        with self._explained():
            return self._database.execute(query, values).fetchall()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, msgspec.DecodeError) as error:
            raise InputError(f"{self._path}: {error}") from None


def _bounds(series: Series, start_ns: int, end_ns: int) -> tuple[int, int]:
    """The first and the last time that a row may have."""
    if series in get_args(Interval):
        return start_ns + 1, end_ns
    return start_ns - start_ns % CHUNK_NS * (series == "phasors"), end_ns - 1
