"""Commits rows to the database, and keeps it within its age and its size."""

import errno
import fcntl
import os
import shutil
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import msgspec

from pmu.core.errors import InputError
from pmu.core.utc import DAY_NS
from pmu.history import schema
from pmu.history.folder import DATABASE
from pmu.history.schema import REPLACEABLE, ROW_TYPES, TABLES, Description, Entry, Origin
from pmu.history.settings import HistorySettings, Series

Energies = Mapping[tuple[Origin, str], float]

MEGABYTE = 10**6

_FIRST_PRAGMAS = (
    "page_size = 2048",  # a page of 4 KiB would hold one aggregate, and waste the rest
    "auto_vacuum = INCREMENTAL",
)
_PRAGMAS = (
    "journal_mode = WAL",  # readers never hold up the writer
    "synchronous = FULL",  # a commit outlasts a power cut
    "secure_delete = OFF",  # or every byte would be written again as it expires
    "journal_size_limit = 8000000",
)
_BULKY: tuple[Series, ...] = ("phasors", "3s")
# So that a limit which was just lowered holds up no commit for long.
_MOST_EXPIRED_ROWS, _MOST_FREED_BYTES = 1000, 100 * MEGABYTE
# Deleting needs room too, so we never take the last of a disk: the lesser of these.
_RESERVE_BYTES, _RESERVE_SHARE = 50 * MEGABYTE, 0.1
_ROOM = 0.01  # of the size limit, kept free for the next commit


class Writer:
    """A folder can have only one. It raises `sqlite3.Error`, `OSError` or `InputError`."""

    def __init__(self, folder: Path) -> None:
        self._path = path = folder / DATABASE
        folder.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            lock = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, lock)
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"another pmu records in {folder}; give this a --state") from None
            self._database = stack.enter_context(
                closing(sqlite3.connect(path, isolation_level=None))
            )
            version = schema.version_of(self._database, path)
            for pragma in _PRAGMAS if version else _FIRST_PRAGMAS + _PRAGMAS:
                self._database.execute(f"PRAGMA {pragma}")
            if version < schema.VERSION:
                schema.upgrade(self._database, version)
            self._inode = path.stat().st_ino
            self.close = stack.pop_all().close

    @property
    def in_place(self) -> bool:
        """SQLite would go on writing to a file that has been removed."""
        return self._path.exists() and self._path.stat().st_ino == self._inode

    @property
    def size_bytes(self) -> int:
        return self._number("page_size") * self._number("page_count")

    def check_room(self, in_database: bool) -> None:
        disk = shutil.disk_usage(self._path.parent)
        reusable_bytes = in_database * (self.size_bytes - self._used_bytes())
        if disk.free + reusable_bytes < min(_RESERVE_BYTES, _RESERVE_SHARE * disk.total):
            raise OSError(errno.ENOSPC, "the disk is full", str(self._path.parent))

    def commit(
        self,
        entries: Sequence[Entry],
        added_energies: Energies,
        withdrawn: Sequence[Entry] = (),
        sums: tuple[Description, bytes] | None = None,
    ) -> None:
        """An entry takes the place of its earlier states. Those of the withdrawn are deleted."""
        self.check_room(in_database=True)
        with self._transaction() as database:
            setups = {each: self._setup(each) for each in {entry[1] for entry in entries}}
            for entry in withdrawn:
                self._delete_earlier(entry)
            for entry in entries:
                series, description, row = entry
                number = self._delete_earlier(entry) if series in REPLACEABLE else None
                values = (number, setups[description], *row)
                database.execute(
                    f"INSERT INTO {TABLES[series]} VALUES (?{', ?' * (len(values) - 1)})", values
                )
            if sums:
                database.execute(
                    "REPLACE INTO checkpoint VALUES (1, ?, ?)", [self._setup(sums[0]), sums[1]]
                )
            database.executemany(
                "INSERT INTO energy VALUES (?, ?, ?) "
                "ON CONFLICT (origin, name) DO UPDATE SET total = total + excluded.total",
                [(*key, amount) for key, amount in added_energies.items()],
            )

    def expire(self, settings: HistorySettings, now_ns: int) -> None:
        with self._transaction() as database:
            for series, table in TABLES.items():
                old = f"SELECT id FROM {table} WHERE time_ns < ? LIMIT {_MOST_EXPIRED_ROWS}"
                oldest_ns = now_ns - round(settings.days(series) * DAY_NS)
                database.execute(f"DELETE FROM {table} WHERE id IN ({old})", [oldest_ns])

    def shrink(self, settings: HistorySettings) -> None:
        """Freed pages are used again, so the file is cut down only if the limit was lowered."""
        limit_bytes, used_bytes = settings.max_database_mb * MEGABYTE, self._used_bytes()
        if used_bytes > (1 - _ROOM) * limit_bytes:
            wanted_bytes = max((1 - 2 * _ROOM) * limit_bytes, used_bytes - _MOST_FREED_BYTES)
            with self._transaction() as database:
                while self._used_bytes() > wanted_bytes and (table := self._most_ample(settings)):
                    database.execute(
                        f"DELETE FROM {table} WHERE id = (SELECT min(id) FROM {table})"
                    )
        if (excess_bytes := self.size_bytes - limit_bytes) > 0:
            # What is moved passes through the log, which must fit on the disk.
            most_bytes = min(_MOST_FREED_BYTES, shutil.disk_usage(self._path.parent).free / 4)
            pages = 1 + int(min(excess_bytes, most_bytes)) // self._number("page_size")
            self._database.executescript(
                f"PRAGMA incremental_vacuum({pages}); PRAGMA wal_checkpoint"
            )

    def _delete_earlier(self, entry: Entry) -> int | None:
        """Delete the rows that it replaces, and tell the id of the first."""
        series, description, values = entry
        table, row_type = TABLES[series], ROW_TYPES[series]
        row = row_type._make(values)
        found = self._database.execute(
            f"SELECT * FROM {table} WHERE time_ns = ? AND setup = ?",
            [row.time_ns, self._setup(description)],
        ).fetchall()
        numbers = [old[0] for old in found if schema.replaces(row, row_type._make(old[2:]))]
        for number in numbers:
            self._database.execute(f"DELETE FROM {table} WHERE id = ?", [number])
        return min(numbers, default=None)

    def _most_ample(self, settings: HistorySettings) -> str | None:
        """The table that holds the greatest share of its days. The bulky ones go first."""
        ranks = {}
        for series, table in TABLES.items():
            # By the order of writing, which a wrong clock cannot upset.
            ends = (f"(SELECT time_ns FROM {table} ORDER BY id {way})" for way in ("ASC", "DESC"))
            [span_ns] = self._database.execute(f"SELECT {' - '.join(ends)}").fetchone()
            if span_ns is not None:
                ranks[table] = series in _BULKY, abs(span_ns) / (settings.days(series) or 1e-9)
        return max(ranks, key=ranks.__getitem__, default=None)

    def _setup(self, description: Description) -> int:
        text = [msgspec.json.encode(description).decode()]
        self._database.execute("INSERT OR IGNORE INTO setups VALUES (NULL, ?)", text)
        found = self._database.execute("SELECT id FROM setups WHERE description = ?", text)
        return int(found.fetchone()[0])

    def _used_bytes(self) -> int:
        return self.size_bytes - self._number("page_size") * self._number("freelist_count")

    def _number(self, pragma: str) -> int:
        return int(self._database.execute(f"PRAGMA {pragma}").fetchone()[0])

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        self._database.execute("BEGIN IMMEDIATE")
        with self._database:
            yield self._database
