"""Keeps the estimator on the signal's frequency, and says when there is none to follow."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pmu.arrays import Bools, Complexes, Floats
from pmu.phasor.estimators import make_estimator
from pmu.phasor.estimators.base import Fit
from pmu.phasor.memory import Memory
from pmu.phasor.reference import CENTRE_CYCLES, Reading, Survey
from pmu.phasor.window import Instant
from pmu.plan import Plan
from pmu.records import NO_FLAGS, Flag
from pmu.response import Correction
from pmu.stream.buffer import spoiled_channels

_MAX_REFITS = 8
_COARSE_SAMPLES = 16  # with fewer in a cycle, the frequency that the survey finds is rougher


@dataclass(frozen=True, slots=True)
class Estimate:
    phasors: Complexes  # by channel, with the angle that each cosine has at the frame instant
    frequency_hz: float
    rocof_hz_per_s: float
    flags: Flag
    derivatives: Floats | None
    harmonics: Complexes | None


@dataclass(frozen=True, slots=True)
class _Attempt:
    tracked_hz: float
    fit: Fit
    reading: Reading
    spoiled: Bools
    usable: list[int]  # the reference's channels that are not spoiled
    flags: Flag
    settled: bool


class Tracker:
    def __init__(self, plan: Plan, sample_rate_hz: float) -> None:
        self._estimator = estimator = make_estimator(plan, sample_rate_hz)
        self._nominal_hz = self._tracked_hz = float(plan.nominal_frequency_hz)
        self._lowest_hz = self._nominal_hz - estimator.range_hz
        self._highest_hz = self._nominal_hz + estimator.range_hz
        self._reference = plan.reference
        self._dead_level_rms = plan.dead_level_rms
        self._full_scale = np.array([channel.full_scale for channel in plan.channels])
        self._correction = Correction(plan.channels)
        future_s = estimator.half_window_s(self._nominal_hz)
        self._survey = Survey(2 * future_s * self._nominal_hz, estimator.steers)
        self._tolerance_hz = estimator.tolerance_hz
        if not estimator.steers:
            self._tolerance_hz *= max(1, _COARSE_SAMPLES * self._nominal_hz / sample_rate_hz)
        self._orders = np.arange(1, estimator.highest_harmonic + 1, dtype=float)
        self._clean = range(0)  # samples that are known to be sound in every channel

        start_s, end_s = self._extent_s(self._lowest_hz)
        self.longest_past_s = -start_s
        # One jump cannot upset the fit for longer than it takes to leave the window.
        centre_s = CENTRE_CYCLES / 2 / self._lowest_hz
        patience_s = centre_s + max(centre_s, end_s)
        self._patience_frames = math.ceil(patience_s * plan.frame_rate)
        self._lost_frames = self._patience_frames  # nothing yet shows a signal in range
        past_s = estimator.past_s(self._nominal_hz)
        self._memory = Memory(past_s) if past_s > future_s else None

    @property
    def expected_future_s(self) -> float:
        """How far past its instant the next window will reach, unless the frequency leaps."""
        return self._estimator.half_window_s(0.995 * self._tracked_hz)

    def measure(self, instant: Instant) -> Estimate:
        """Estimate one frame. On `WindowUnavailableError` nothing has changed: try again later."""
        held = self._attempt(instant, self._tracked_hz)
        if not held.usable:
            return self._estimate(held, held.flags)
        if held.reading.ac_rms <= self._dead_level_rms:
            if self._tracked_hz != self._nominal_hz:
                held = self._attempt(instant, self._nominal_hz)
            self._tracked_hz, self._lost_frames = self._nominal_hz, 0
            return self._estimate(held, Flag.NO_SIGNAL)

        final = self._refit(instant, held)
        self._lost_frames = 0 if final.settled else self._lost_frames + 1
        if self._lost_frames > self._patience_frames:
            self._tracked_hz = self._nominal_hz
            blank = replace(held, spoiled=np.ones_like(held.spoiled))
            return self._estimate(blank, Flag.OUT_OF_RANGE)
        # A jump misleads a short window about the frequency, but hardly moves a long one's mean.
        if not (final.settled and (final.reading.steady or self._survey.long)):
            return self._estimate(held, Flag.TRANSIENT)

        self._tracked_hz = self._in_range(final.reading.tracked_hz)
        steady = final.reading.steady and not self._remembers_a_jump(instant, final)
        return self._estimate(final, NO_FLAGS if steady else Flag.TRANSIENT)

    def _remembers_a_jump(self, instant: Instant, attempt: _Attempt) -> bool:
        if self._memory is None:
            return False
        end_s = self._estimator.half_window_s(attempt.tracked_hz)
        return self._memory.holds_a_jump(instant, end_s, attempt.tracked_hz, attempt.usable)

    def _refit(self, instant: Instant, attempt: _Attempt) -> _Attempt:
        for _ in range(_MAX_REFITS):
            if attempt.settled or math.isnan(attempt.reading.tracked_hz):
                break
            tracked_hz = self._in_range(attempt.reading.tracked_hz)
            if tracked_hz == attempt.tracked_hz:
                break
            attempt = self._attempt(instant, tracked_hz)
        return attempt

    def _attempt(self, instant: Instant, tracked_hz: float) -> _Attempt:
        start_s, end_s = self._extent_s(tracked_hz)
        spoiled, flags = self._spoiled(instant, start_s, end_s)
        usable = [row for row in self._reference if not spoiled[row]]
        with np.errstate(invalid="ignore"):  # a spoiled channel may hold infinities
            fit = self._estimator.estimate(instant, tracked_hz, usable)
        reading = self._survey.read(instant, end_s, tracked_hz, fit, usable)
        near = abs(reading.tracked_hz - tracked_hz) < self._tolerance_hz
        settled = near and reading.has_fundamental
        return _Attempt(tracked_hz, fit, reading, spoiled, usable, flags, settled)

    def _spoiled(self, instant: Instant, start_s: float, end_s: float) -> tuple[Bools, Flag]:
        """Windows overlap, so only what is new in this one is looked at."""
        window, buffer, clean = instant.window(start_s, end_s), instant.buffer, self._clean
        first = window.first - buffer.column(0)
        end = first + window.count
        if first not in clean:
            clean = range(first, first)
        new = buffer.view(min(clean.stop, end - 1), end)
        spoiled, flags = spoiled_channels(new, self._full_scale)
        if not flags:
            self._clean = range(clean.start, max(clean.stop, end))
        return spoiled, flags

    def _extent_s(self, tracked_hz: float) -> tuple[float, float]:
        past_s, end_s = (
            self._estimator.past_s(tracked_hz),
            self._estimator.half_window_s(tracked_hz),
        )
        return min(-past_s, self._survey.start_s(end_s, tracked_hz)), end_s

    def _in_range(self, frequency_hz: float) -> float:
        return min(max(frequency_hz, self._lowest_hz), self._highest_hz)

    def _estimate(self, attempt: _Attempt, doubt: Flag) -> Estimate:
        """With any `doubt`, it has no rates of change."""
        fit, spoiled = attempt.fit, attempt.spoiled[:, None]
        rates = (math.nan, math.nan) if doubt else (fit.frequency_hz, fit.rocof_hz_per_s)
        phasors = fit.phasors[:, None]
        if fit.harmonics is not None:
            phasors = np.hstack([phasors, fit.harmonics])
        phasors = np.where(spoiled, complex(math.nan, math.nan), phasors)
        derivatives = fit.derivatives
        if derivatives is not None:
            derivatives = np.where(spoiled | bool(doubt), math.nan, derivatives)
        if self._correction.needed:
            in_range = self._lowest_hz <= rates[0] <= self._highest_hz
            frequency_hz = rates[0] if in_range else attempt.tracked_hz
            factors = self._correction.factors(frequency_hz * self._orders)
            phasors *= factors
            if derivatives is not None:
                derivatives[:, :2] *= np.abs(factors[:, :1])
        harmonics = None if fit.harmonics is None else phasors[:, 1:]
        return Estimate(phasors[:, 0], *rates, attempt.flags | doubt, derivatives, harmonics)
