"""The estimators, by the names that users give them."""

from collections.abc import Callable

from pmu.errors import InputError
from pmu.phasor.estimators.annex import Annex
from pmu.phasor.estimators.base import Estimator
from pmu.phasor.estimators.class_m import ClassM
from pmu.phasor.estimators.taylor_fourier import (
    TaylorFourier,
    double_zeros,
    least_squares,
    under_two_cycles,
)
from pmu.plan import DEFAULT_ESTIMATOR, Plan
from pmu.standard import frequency_range_hz, latency_limit_s

_LATENCY_ROOM = 1.05  # a frame needs a little time beyond its window
_SHORT_WINDOW_SAMPLES_PER_CYCLE = 32  # with fewer, its narrow weights fall between the samples


def _default(plan: Plan, sample_rate_hz: float) -> Estimator:
    if plan.performance_class == "M":
        return ClassM(plan)
    nominal_hz = plan.nominal_frequency_hz
    usual = TaylorFourier(double_zeros(), nominal_hz, sample_rate_hz)
    latency_s = usual.half_window_s(nominal_hz - frequency_range_hz("P", plan.frame_rate))
    if (
        _LATENCY_ROOM * latency_s < latency_limit_s("P", plan.frame_rate)
        or sample_rate_hz < _SHORT_WINDOW_SAMPLES_PER_CYCLE * nominal_hz
    ):
        return usual
    return TaylorFourier(under_two_cycles(), nominal_hz, sample_rate_hz)


def _taylor_fourier(plan: Plan, sample_rate_hz: float) -> Estimator:
    return TaylorFourier(least_squares(), plan.nominal_frequency_hz, sample_rate_hz)


ESTIMATORS: dict[str, Callable[[Plan, float], Estimator]] = {
    DEFAULT_ESTIMATOR: _default,
    "annex": Annex,
    "taylor-fourier": _taylor_fourier,
}


def make_estimator(plan: Plan, sample_rate_hz: float) -> Estimator:
    if plan.estimator not in ESTIMATORS:
        raise InputError(f"{plan.estimator} is not available; expected {' or '.join(ESTIMATORS)}")
    return ESTIMATORS[plan.estimator](plan, sample_rate_hz)


def check_estimator(plan: Plan, sample_rate_hz: float, key: str) -> Estimator:
    """Refuse a bad choice, made under `key`, before any work. This also readies its filters."""
    try:
        return make_estimator(plan, sample_rate_hz)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
