"""Filters that are functions of time, and so serve any sample rate and any frame instant."""

from collections.abc import Sequence

import numpy as np

from pmu._kernels import filter_bank as kernel
from pmu.arrays import Complexes, Floats
from pmu.phasor.window import Instant

TABLE_POINTS = 16385  # enough for straight lines between them; odd, so that one is the centre


class FilterBank:
    def __init__(self, filters: Floats, half_s: float) -> None:
        """Each row of `filters` holds weights at even steps from `-half_s` to `half_s`."""
        if filters.ndim != 2 or filters.shape[1] < 2:
            raise ValueError(f"expected shape (filters, 2 or more points), got {filters.shape}")
        self._filters = np.ascontiguousarray(filters)
        self.half_s = half_s

    def apply(self, instant: Instant, carrier_hz: float, rows: Sequence[int]) -> Complexes:
        """By row and filter. The first filter gives a cosine on the carrier its RMS phasor."""
        window = instant.window(-self.half_s, self.half_s)
        span = (window.first, window.count, window.start_s, window.step_s)
        out = np.empty((len(rows), len(self._filters), 2))
        tables = (self._filters, 2 * self.half_s)
        kernel.apply(window.storage, window.rows(rows), *span, carrier_hz, *tables, out)
        return out.view(np.complex128)[..., 0]
