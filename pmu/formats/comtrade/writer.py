"""Writes analog channels at one steady rate."""

import math
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from pmu.arrays import Floats
from pmu.channels import UNITS, Channel
from pmu.formats.comtrade.rows import row_type
from pmu.stream.block import Block
from pmu.timebase.mapping import TimeBase

MAX_ROWS = 2**32 - 1

# The largest code of each format. The next one up or down marks a missing value.
_LARGEST_CODES = {"ASCII": 99998, "BINARY": 2**15 - 1, "BINARY32": 2**31 - 1}


class ComtradeWriter:
    """ASCII and BINARY are written as revision 1999, which more tools read; the rest as 2013."""

    def __init__(
        self,
        channels: Sequence[Channel],
        peaks: Floats,
        timebase: TimeBase,
        row_count: int,
        data_format: str,
    ) -> None:
        """`peaks` bounds each channel's samples, which are numbered from 0."""
        self._channels = channels
        self._timebase = timebase
        self._row_count = row_count
        self._format = data_format
        peaks = np.where(peaks > 0, peaks, 1)
        self._scales = peaks / _LARGEST_CODES.get(data_format, peaks)
        self._limits = np.ceil(peaks / self._scales - 1e-6)
        # A coarser tick keeps a long file's timestamps within 32 bits.
        self._tick_us = math.ceil(1e6 * row_count / timebase.sample_rate_hz / (MAX_ROWS - 1))

    def write_header(self, path: Path, station: str, nominal_frequency_hz: int) -> None:
        modern = self._format in ("BINARY32", "FLOAT32")
        count = len(self._channels)
        since_1970 = timedelta(microseconds=self._timebase.origin_ns // 1000)
        start = f"{datetime(1970, 1, 1, tzinfo=UTC) + since_1970:%d/%m/%Y,%H:%M:%S.%f}"
        lines = [f"{station},pmu,{2013 if modern else 1999}", f"{count},{count}A,0D"]
        for row, channel in enumerate(self._channels):
            scale, limit = float(self._scales[row]), int(self._limits[row])
            lines.append(
                f"{row + 1},{channel.name},{channel.phase or ''},,{UNITS[channel.kind]},"
                f"{scale!r},0,0,{-limit},{limit},1,1,P"
            )
        rate = f"{self._timebase.sample_rate_hz!r},{self._row_count}"
        lines += [str(nominal_frequency_hz), "1", rate, start, start, self._format]
        lines += [str(self._tick_us), *(["0,0", "0,0"] if modern else [])]
        path.write_bytes("".join(f"{line}\r\n" for line in lines).encode())

    def write_data(self, path: Path, blocks: Iterable[Block]) -> None:
        ticks_per_row = 1e6 / self._timebase.sample_rate_hz / self._tick_us
        with path.open("wb") as file:
            for block in blocks:
                index = np.arange(block.first_index, block.end_index)
                ticks = np.rint(index * ticks_per_row)
                stored = block.samples.T / self._scales
                if self._format != "FLOAT32":
                    stored = np.rint(stored)
                if self._format == "ASCII":
                    table = np.column_stack([index + 1, ticks, stored])
                    np.savetxt(file, table, fmt="%d", delimiter=",", newline="\r\n")
                else:
                    rows = np.zeros(block.count, row_type(self._format, len(self._channels), 0))
                    rows["number"], rows["timestamp"], rows["analog"] = index + 1, ticks, stored
                    file.write(rows.tobytes())
