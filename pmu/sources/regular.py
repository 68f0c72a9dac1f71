"""Turns a recording's rows into blocks at a steady rate, one stretch after another."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from pmu.arrays import Floats
from pmu.formats.comtrade.timeline import Stretch
from pmu.stream.block import Block
from pmu.stream.buffer import SampleBuffer
from pmu.stream.interpolation import REACH, interpolate
from pmu.timebase.mapping import NS_PER_S, TimeBase, TimeQuality

_QUALITY = TimeQuality(state="unlocked", source="the recorder's clock")


def row_blocks(
    chunks: Iterable[Floats], stretches: list[Stretch], start_ns: int
) -> Iterator[tuple[Stretch, Block]]:
    """The rows as stored, timed at each stretch's mean rate and numbered from 0 in each."""
    ahead = stretches[::-1]
    row = 0
    for chunk in chunks:
        end_row = row + chunk.shape[1]
        while ahead and ahead[-1].first_row < end_row:
            stretch = ahead[-1]
            first = max(row, stretch.first_row)
            origin_ns = start_ns + round(stretch.times_s[0] * NS_PER_S)
            timebase = TimeBase(origin_ns, stretch.rate_hz, _QUALITY)
            samples = chunk[:, first - row : stretch.end_row - row]
            yield stretch, Block(first - stretch.first_row, samples, timebase)
            if stretch.end_row > end_row:
                break
            ahead.pop()
        row = end_row


def regular_blocks(rows: Iterable[tuple[Stretch, Block]]) -> Iterator[Block]:
    """Resample the stretches whose rate wanders. They lose `REACH` samples at each end."""
    for stretch, block in rows:
        if stretch.uniform:
            yield block
            continue
        if block.first_index == 0:
            resampler = _Resampler(stretch, len(block.samples))
        if resampled := resampler.process(block):
            yield resampled


class _Resampler:
    def __init__(self, stretch: Stretch, channel_count: int) -> None:
        self._rows = stretch.rows - stretch.first_row
        self._indices = (stretch.times_s - stretch.times_s[0]) * stretch.rate_hz  # on the new grid
        self._buffer = SampleBuffer(channel_count, 0)
        self._next = math.ceil(np.interp(REACH, self._rows, self._indices))

    def process(self, block: Block) -> Block | None:
        self._buffer.append(block.samples)
        last_row = self._buffer.end_index - REACH - 1
        first, end = self._next, math.floor(np.interp(last_row, self._rows, self._indices)) + 1
        if end <= first or last_row < REACH:
            return None
        positions = np.interp(np.arange(first, end), self._indices, self._rows)
        samples = interpolate(self._buffer, 0, positions)
        self._buffer.discard_before(math.floor(positions[-1]) - REACH)
        self._next = end
        return Block(first, samples, block.timebase)
