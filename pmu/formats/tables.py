"""The CSV files that we write: phasor frames and waveforms."""

import csv
import math
from collections.abc import Iterable, Sequence
from typing import TextIO

import numpy as np

from pmu.arrays import Complexes
from pmu.stream.block import Block
from pmu.timebase.mapping import NS_PER_S


class PhasorTable:
    """Writes `phasors.csv`."""

    def __init__(self, file: TextIO, names: Sequence[str]) -> None:
        self._file = file
        columns = [f"{name}_{part}" for name in names for part in ("mag", "ang")]
        write_header(file, ["time", "frequency", "rocof", *columns, "flags"])

    def write(
        self, time_ns: int, frequency_hz: float, rocof: float, phasors: Complexes, flags: int = 0
    ) -> None:
        polar = np.column_stack([np.abs(phasors), np.angle(phasors, deg=True)])
        values = (frequency_hz, rocof, *polar.ravel().tolist())
        self._file.write(f"{seconds(time_ns)},{cells(values)},{flags:d}\n")


def write_waveform(file: TextIO, names: Sequence[str], blocks: Iterable[Block]) -> None:
    write_header(file, ["time", *names])
    row = "%s" + ",%.12g" * len(names) + "\n"
    for block in blocks:
        for index, values in enumerate(block.samples.T.tolist(), block.first_index):
            file.write(row % (seconds(block.timebase.time_ns(index)), *values))


def cells(values: Iterable[float]) -> str:
    return ",".join(f"{value:.10g}" if math.isfinite(value) else "" for value in values)


def seconds(time_ns: int) -> str:
    whole, part = divmod(abs(time_ns), NS_PER_S)
    return f"{'-' if time_ns < 0 else ''}{whole}.{part:09d}"


def as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@")) else name


def write_header(file: TextIO, names: Sequence[str]) -> None:
    csv.writer(file, lineterminator="\n").writerow(map(as_text, names))
