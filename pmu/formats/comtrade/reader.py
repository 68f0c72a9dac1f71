"""Opens a record, given its `.cfg`, its `.dat`, or a `.cff` that holds both."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pmu.arrays import Floats
from pmu.errors import InputError
from pmu.formats.comtrade.header import parse_header
from pmu.formats.comtrade.rows import read_rows
from pmu.formats.comtrade.timeline import read_timeline
from pmu.formats.text import decode, guess_encoding, read_small_file

_MAX_HEADER_BYTES = 8 * 2**20
_SECTION = re.compile(rb"(?im)^(?:\xef\xbb\xbf)?-{2,} *file type[: ]+(CFG|INF|HDR|DAT)[^\n]*\n")


class Comtrade:
    """A record on disk. Opening checks every row, but keeps no samples in memory."""

    def __init__(self, path: Path, encoding: str | None = None) -> None:
        self._path = path
        self.notes: list[str] = []
        suffix = path.suffix.lower()
        if not path.exists():
            raise InputError(f"{path}: no such file")
        if suffix not in (".cfg", ".dat", ".cff") or not path.is_file():
            raise InputError(f"{path}: expected a COMTRADE file: .cfg, .dat or .cff")
        if suffix == ".cff":
            header_path = self._data_path = path
            header_bytes, self._offset = _split_sections(path)
        else:
            header_path, self._data_path = _sibling(path, ".cfg"), _sibling(path, ".dat")
            header_bytes, self._offset = read_small_file(header_path, _MAX_HEADER_BYTES), 0

        text = self._decode(header_bytes, encoding, header_path)
        self.header = parse_header(text, str(header_path))
        if not self.header.analogs:
            raise InputError(f"{header_path}: has no analog channels")
        rows = read_rows(self._data_path, self._offset, self.header)
        timeline = read_timeline(self.header, rows, str(self._data_path))
        if not timeline.row_count:
            raise InputError(f"{self._data_path}: holds no samples")
        self.stretches = timeline.stretches
        self.notes += [*self.header.notes, *timeline.notes]
        if timeline.row_count != self.header.declared_rows:
            self.notes.append(
                f"The data has {timeline.row_count} rows, where the configuration declares "
                f"{self.header.declared_rows}."
            )

    def column_named(self, name: str) -> int:
        names = [analog.name for analog in self.header.analogs]
        exact = [column for column, each in enumerate(names) if each == name]
        alike = [c for c, each in enumerate(names) if each.casefold() == name.strip().casefold()]
        if len(columns := exact or alike) != 1:
            count = f"{len(columns)} analog channels are" if columns else "no analog channel is"
            raise InputError(
                f'{self._path}: {count} named "{name}"; expected one of {", ".join(names[:40])}'
            )
        return columns[0]

    def values(self, columns: list[int]) -> Iterator[Floats]:
        """Those analog channels in primary units, a few rows at a time, by channel and row."""
        analogs = [self.header.analogs[column] for column in columns]
        scales = np.array([[analog.scale] for analog in analogs])
        offsets = np.array([[analog.offset] for analog in analogs])
        for rows in read_rows(self._data_path, self._offset, self.header):
            with np.errstate(all="ignore"):
                values = rows.values[columns] * scales + offsets
            values[np.abs(values) > 1e15] = np.nan  # no measurement; its square would overflow
            yield values

    def _decode(self, data: bytes, encoding: str | None, path: Path) -> str:
        try:
            return decode(data, encoding)
        except LookupError:
            raise InputError(f"{encoding} is not a known encoding; try cp1251 or gbk") from None
        except UnicodeError:
            if encoding:
                raise InputError(f"{path}: is not {encoding} text") from None
        encoding = guess_encoding(data)
        self.notes.append(f"Names are read as {encoding}. If they look wrong, give the encoding.")
        return decode(data, encoding, errors="replace")


def _sibling(path: Path, suffix: str) -> Path:
    """The file beside `path` with that suffix, in any letter case."""
    if path.suffix.lower() == suffix:
        return path
    for exact in (path.with_suffix(suffix), path.with_suffix(suffix.upper())):
        if exact.is_file():
            return exact
    for other in sorted(path.parent.iterdir()):
        if other.name.lower() == path.stem.lower() + suffix and other.is_file():
            return other
    raise InputError(f"{path}: its partner {path.stem}{suffix} is not in the same folder")


def _split_sections(path: Path) -> tuple[bytes, int]:
    """The configuration section of a `.cff`, and the offset at which its data starts."""
    with path.open("rb") as file:
        _, *sections = _SECTION.split(file.read(_MAX_HEADER_BYTES))
        end = file.tell()
    bodies = {name.upper(): body for name, body in zip(sections[::2], sections[1::2], strict=True)}
    if b"CFG" in bodies and sections[-2].upper() == b"DAT":
        return bodies[b"CFG"], end - len(sections[-1])
    raise InputError(f"{path}: lacks the '--- file type: CFG ---' and 'DAT' sections of a .cff")
