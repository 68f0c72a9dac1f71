"""Keeps the carrier on the signal's frequency, and says when there is none to follow."""

import math
from dataclasses import dataclass

import numpy as np

from pmu.arrays import Bools, Complexes
from pmu.phasor.reference import Reading, read_reference
from pmu.phasor.taylor_fourier import CYCLES, Fit, TaylorFourier
from pmu.plan import Plan
from pmu.records import Flag
from pmu.stream.buffer import SampleBuffer, spoiled_channels

TRACKING_RANGE = 0.18  # around nominal: IEC 61000-4-30's 15 %, and room to spare
_SETTLED_HZ = 0.005  # a carrier this close leaves harmonics on the window's zeros
_MAX_REFITS = 8


@dataclass(frozen=True, slots=True)
class Estimate:
    phasors: Complexes  # by channel, with the angle that each cosine has at the frame instant
    frequency_hz: float
    rocof_hz_per_s: float
    flags: Flag


@dataclass(frozen=True, slots=True)
class _Attempt:
    fit: Fit
    reading: Reading
    spoiled: Bools
    flags: Flag

    @property
    def settled(self) -> bool:
        error_hz = abs(self.reading.frequency_hz - self.fit.carrier_hz)
        return error_hz < _SETTLED_HZ and self.reading.has_fundamental


class Tracker:
    def __init__(self, plan: Plan, sample_rate_hz: float) -> None:
        self._nominal_hz = self._carrier_hz = float(plan.nominal_frequency_hz)
        self._lowest_hz = self._nominal_hz * (1 - TRACKING_RANGE)
        self._highest_hz = self._nominal_hz * (1 + TRACKING_RANGE)
        self._reference = plan.reference
        self._dead_level_rms = plan.dead_level_rms
        self._full_scale = np.array([channel.full_scale for channel in plan.channels])
        self._skew_s = np.array([channel.skew_s for channel in plan.channels])
        self._estimator = TaylorFourier(sample_rate_hz, self._lowest_hz, plan.reference)
        self.longest_reach = self._estimator.reach(self._lowest_hz)
        # One jump cannot upset the fit for longer than it stays in the window.
        self._patience_frames = math.ceil(CYCLES * plan.frame_rate / self._lowest_hz)
        self._lost_frames = self._patience_frames  # nothing yet shows a signal in range

    @property
    def expected_reach(self) -> int:
        """Samples after its centre that the next window will need, unless the frequency leaps."""
        return self._estimator.reach(0.995 * self._carrier_hz)

    def measure(self, buffer: SampleBuffer, index: int, fraction: float) -> Estimate:
        """Estimate one frame. On `WindowUnavailableError` nothing has changed: try again later."""
        held = self._attempt(buffer, index, fraction, self._carrier_hz)
        if all(held.spoiled[row] for row in self._reference):
            return self._without_frequency(held, held.flags)
        if held.reading.ac_rms <= self._dead_level_rms:
            if self._carrier_hz != self._nominal_hz:
                held = self._attempt(buffer, index, fraction, self._nominal_hz)
            self._carrier_hz, self._lost_frames = self._nominal_hz, 0
            return self._without_frequency(held, Flag.NO_SIGNAL)

        final = held
        for _ in range(_MAX_REFITS):
            if final.settled or math.isnan(final.reading.frequency_hz):
                break
            carrier_hz = min(max(final.reading.frequency_hz, self._lowest_hz), self._highest_hz)
            if carrier_hz == final.fit.carrier_hz:
                break
            final = self._attempt(buffer, index, fraction, carrier_hz)

        self._lost_frames = 0 if final.settled else self._lost_frames + 1
        if self._lost_frames > self._patience_frames:
            self._carrier_hz = self._nominal_hz
            nothing = np.full(len(self._skew_s), complex(math.nan, math.nan))
            return Estimate(nothing, math.nan, math.nan, held.flags | Flag.OUT_OF_RANGE)
        if not (final.settled and final.reading.steady):
            return self._without_frequency(held, Flag.TRANSIENT)

        reading = final.reading
        self._carrier_hz = min(max(reading.frequency_hz, self._lowest_hz), self._highest_hz)
        phasors = self._phasors(final)
        return Estimate(phasors, reading.frequency_hz, reading.rocof_hz_per_s, final.flags)

    def _attempt(self, buffer: SampleBuffer, index: int, fraction: float, hz: float) -> _Attempt:
        fit = self._estimator.fit(buffer, index, fraction, hz)
        spoiled, flags = spoiled_channels(fit.samples, self._full_scale)
        usable = [not spoiled[row] for row in self._reference]
        return _Attempt(fit, read_reference(fit, self._reference, usable), spoiled, flags)

    def _without_frequency(self, attempt: _Attempt, reason: Flag) -> Estimate:
        return Estimate(self._phasors(attempt), math.nan, math.nan, attempt.flags | reason)

    def _phasors(self, attempt: _Attempt) -> Complexes:
        unskew = np.exp(-1j * math.tau * attempt.fit.carrier_hz * self._skew_s)
        phasors = np.where(attempt.spoiled, math.nan, attempt.fit.envelopes[:, 0])
        return np.asarray(phasors * unskew)
