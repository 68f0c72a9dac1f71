from collections.abc import Callable, Iterable, Sequence

from pmu.arrays import Complexes, Floats
from pmu.phasor.estimators.base import Estimator, Fit
from pmu.phasor.window import Instant

CENTRE_CYCLES: int

class Polynomial:
    def __init__(self, weights: Floats, cycles: float, smoothing: float) -> None: ...
    def coefficients(self, instant: Instant, carrier_hz: float, out: Complexes) -> None: ...

def angle_derivatives(envelopes: Iterable[Sequence[complex]]) -> tuple[float, float]: ...
def apply_filters(
    instant: Instant,
    filters: Floats,
    half_s: float,
    carrier_hz: float,
    rows: Sequence[int],
    out: Complexes,
) -> None: ...

class Survey:
    def __init__(self, long: bool = False, steered: bool = False) -> None: ...
    def cycle_means(
        self, instant: Instant, end_s: float, count: int, carrier_hz: float, rows: Sequence[int]
    ) -> tuple[Complexes, Floats]: ...
    def jump_age(
        self, instant: Instant, end_s: float, count: int, carrier_hz: float, rows: Sequence[int]
    ) -> int | None: ...

class Tracker:
    tracked_hz: float
    carrier_hz: float
    frequency_hz: float
    rocof_hz_per_s: float
    flags: int
    in_doubt: bool
    fit: Fit | None
    def __init__(
        self,
        estimator: Estimator,
        survey: Survey,
        reference: Sequence[int],
        full_scale: Floats,
        *,
        nominal_hz: float,
        tolerance_hz: float,
        dead_level_rms: float,
        patience_frames: int,
        remembers_a_jump: Callable[[Instant, float, float, list[int]], bool] | None,
    ) -> None: ...
    def extent_s(self, tracked_hz: float) -> tuple[float, float]: ...
    def measure(self, instant: Instant, out: Complexes) -> None: ...

class Sequences:
    def __init__(
        self, channels: int, sets: Iterable[Sequence[int]], fortescue: Complexes
    ) -> None: ...
    def complete(self, phasors: Complexes, turns: float) -> None: ...
