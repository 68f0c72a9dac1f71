"""The unbroken pieces of a recording, and when each of their rows was sampled."""

from collections.abc import Callable
from dataclasses import dataclass

from pmu.core.arrays import Floats

MAX_GAPS = 100_000
SAME_RATE = 0.1  # a recorder that tracks the frequency changes its rate by less than this

RowTimes = Callable[[int, int], Floats]  # seconds, from the one row up to the other


@dataclass(frozen=True)
class Stretch:
    """Rows with no gap and nearly one rate. Times count from the file's start."""

    first_row: int
    end_row: int
    start_s: float
    rate_hz: float  # the mean
    wandering: RowTimes | None = None  # unless the rate is steady

    @property
    def row_count(self) -> int:
        return self.end_row - self.first_row

    @property
    def last_s(self) -> float:
        return self.start_s + (self.row_count - 1) / self.rate_hz


def wandering_stretch(first_row: int, end_row: int, times: RowTimes) -> Stretch:
    start_s, last_s = (float(times(row, row + 1)[0]) for row in (first_row, end_row - 1))
    return Stretch(
        first_row, end_row, start_s, (end_row - 1 - first_row) / (last_s - start_s), times
    )
