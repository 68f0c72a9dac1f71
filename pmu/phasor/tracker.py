"""Sets up the kernel that follows the frequency and sets the flags, and finishes its frames."""

import math

import numpy as np

from pmu._kernels import phasor as kernel
from pmu.arrays import Complexes, Floats
from pmu.phasor.estimators import make_estimator
from pmu.phasor.estimators.base import LONGEST_SHORT_CYCLES
from pmu.phasor.memory import Memory
from pmu.phasor.sequence import FORTESCUE
from pmu.phasor.window import Instant
from pmu.plan import Plan
from pmu.records import FRAME_FLAGS, Flag, PhasorFrame
from pmu.response import Correction
from pmu.timebase.mapping import NS_PER_S, TimeQuality

_COARSE_SAMPLES = 16  # with fewer in a cycle, the frequency that the survey finds is rougher
_FLAGS = [Flag(bits) for bits in range(FRAME_FLAGS + 1)]


class Tracker:
    def __init__(self, plan: Plan, sample_rate_hz: float) -> None:
        self._estimator = estimator = make_estimator(plan, sample_rate_hz)
        self._nominal_hz = nominal_hz = plan.nominal_frequency_hz
        self._channel_count, self._phasor_count = len(plan.channels), len(plan.phasor_names)
        self._correction = Correction(plan.channels)
        self._orders = np.arange(1, estimator.highest_harmonic + 1, dtype=float)
        sets = [found.rows for found in plan.sets]
        self._sequences = kernel.Sequences(self._channel_count, sets, FORTESCUE)

        tolerance_hz = estimator.tolerance_hz
        if not estimator.steers:
            tolerance_hz *= max(1, _COARSE_SAMPLES * nominal_hz / sample_rate_hz)
        past_s, future_s = estimator.past_s(nominal_hz), estimator.half_window_s(nominal_hz)
        # One jump cannot upset the fit for longer than it takes to leave the window.
        lowest_hz = nominal_hz - estimator.range_hz
        centre_s = kernel.CENTRE_CYCLES / 2 / lowest_hz
        patience_s = centre_s + max(centre_s, estimator.half_window_s(lowest_hz))
        self._kernel = kernel.Tracker(
            estimator,
            kernel.Survey(2 * future_s * nominal_hz > LONGEST_SHORT_CYCLES, estimator.steers),
            plan.reference,
            np.array([channel.full_scale for channel in plan.channels], float),
            nominal_hz=nominal_hz,
            tolerance_hz=tolerance_hz,
            dead_level_rms=plan.dead_level_rms,
            patience_frames=math.ceil(patience_s * plan.frame_rate),
            remembers_a_jump=Memory(past_s).holds_a_jump if past_s > future_s else None,
        )
        self.longest_past_s = -self._kernel.extent_s(lowest_hz)[0]

    @property
    def expected_future_s(self) -> float:
        """How far past its instant the next window will reach, unless the frequency leaps."""
        return self._estimator.half_window_s(0.995 * self._kernel.tracked_hz)

    def measure(
        self, instant: Instant, number: int, time_ns: int, quality: TimeQuality, stepped: bool
    ) -> PhasorFrame:
        """On `WindowUnavailableError` nothing has changed: try again later."""
        found, phasors = self._kernel, np.empty(self._phasor_count, complex)
        found.measure(instant, phasors)
        nominal_turns = self._nominal_hz * time_ns % NS_PER_S / NS_PER_S
        derivatives = harmonics = None
        if found.fit is not None or self._correction.needed:
            derivatives, harmonics = self._finish(phasors[: self._channel_count], nominal_turns)
        self._sequences.complete(phasors, nominal_turns)
        return PhasorFrame(
            number,
            time_ns,
            found.frequency_hz,
            found.rocof_hz_per_s,
            phasors,
            _FLAGS[found.flags],
            quality,
            stepped,
            derivatives,
            harmonics,
        )

    def _finish(
        self, phasors: Complexes, nominal_turns: float
    ) -> tuple[Floats | None, Complexes | None]:
        """Calibrate the phasors in place, and give the derivatives and harmonics that hold."""
        found, fit = self._kernel, self._kernel.fit
        derivatives = harmonics = None
        if fit and fit.derivatives is not None:
            blank = np.isnan(phasors)[:, None] | found.in_doubt
            derivatives = np.where(blank, math.nan, fit.derivatives)
        if fit and fit.harmonics is not None:
            harmonics = np.where(
                np.isnan(phasors)[:, None], complex(math.nan, math.nan), fit.harmonics
            )
            harmonics *= np.exp(-1j * math.tau * nominal_turns * self._orders[1:])
        if self._correction.needed:
            in_range = abs(found.frequency_hz - self._nominal_hz) <= self._estimator.range_hz
            frequency_hz = found.frequency_hz if in_range else found.carrier_hz
            factors = self._correction.factors(frequency_hz * self._orders)
            phasors *= factors[:, 0]
            if derivatives is not None:
                derivatives[:, :2] *= np.abs(factors[:, :1])
            if harmonics is not None:
                harmonics *= factors[:, 1:]
        return derivatives, harmonics
