"""Runs an observer of the Taylor model with a fixed gain, whichever method chose that gain."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pmu._kernels import observer as kernel
from pmu.arrays import Complexes, Floats
from pmu.errors import InputError
from pmu.phasor.estimators.base import Fit
from pmu.phasor.estimators.fir import Fir
from pmu.phasor.estimators.grid import grid_for
from pmu.phasor.estimators.taylor_model import TaylorEstimator, TaylorModel, refuse_noise_gain
from pmu.phasor.window import Instant
from pmu.plan import Plan

MAX_MEMORY_CYCLES = 100
_FORGOTTEN = 1e-5  # the most that samples older than its memory may add to a phasor, per unit


@dataclass(frozen=True)
class Design:
    """The real state x becomes `loop` x + `gain` s with each sample s."""

    model: TaylorModel
    loop: Floats
    gain: Floats
    memory_steps: int
    readout: Complexes  # gives the model's state from x

    @classmethod
    def of(
        cls, model: TaylorModel, prediction: Complexes, gain: Complexes, remedy: str
    ) -> "Design":
        """A current observer, which predicts and then corrects. It is refused if it is unfit."""
        loop = closed_loop(model, prediction, gain)
        radius = np.abs(np.linalg.eigvals(loop)).max() if np.isfinite(loop).all() else math.inf
        if not radius < 1:
            raise InputError(
                f"the design is unstable: it has a pole at radius {radius:.6g}, and all must lie "
                f"inside the unit circle; {remedy}"
            )
        real_loop = np.ascontiguousarray((model.to_real @ loop @ model.to_real.conj().T).real)
        real_gain = np.ascontiguousarray((model.to_real @ gain).real)
        response = _impulse_response(model, real_loop, real_gain)
        refuse_noise_gain(model.noise_gain(response), remedy)
        memory_steps = int(np.count_nonzero(np.cumsum(np.abs(response[::-1])) > _FORGOTTEN))
        if memory_steps > MAX_MEMORY_CYCLES * model.samples_per_cycle:
            raise InputError(
                f"the design is too slow: with a pole at radius {radius:.6g} it does not settle "
                f"in {MAX_MEMORY_CYCLES} cycles; {remedy}"
            )
        return cls(model, real_loop, real_gain, memory_steps + 1, model.to_real.conj().T)

    def run(self, samples: Floats, states: Floats) -> None:
        """Take `states`, by channel, through these samples."""
        if states.shape != (len(samples), len(self.gain)):
            raise ValueError(f"expected shape {len(samples), len(self.gain)}, got {states.shape}")
        kernel.run(samples, self.loop, self.gain, states, np.empty(len(self.gain)))


def closed_loop(model: TaylorModel, prediction: Complexes, gain: Complexes) -> Complexes:
    """Φ - L H Φ, which rules the error: Sánchez Gómez (2015), eq. 3.2.12."""
    return prediction - np.outer(gain, model.output @ prediction)


def _impulse_response(model: TaylorModel, loop: Floats, gain: Floats) -> Complexes:
    """Of the fundamental's phasor, until it has died away or is clearly too long."""
    states, leap = gain[:, None], loop
    while states.shape[1] < 2 * MAX_MEMORY_CYCLES * model.samples_per_cycle:
        if np.abs(leap).max() < _FORGOTTEN**2:
            break
        states, leap = np.hstack([states, leap @ states]), leap @ leap
    return np.asarray(model.to_real[:, 0].conj() @ states)


class Observer(TaylorEstimator):
    def __init__(
        self, design: Design, harmonics: int, plan: Plan, sample_rate_hz: float, lead_steps: int = 0
    ) -> None:
        """With `lead_steps`, it predicts each estimate from samples that end that much earlier."""
        model, nominal_hz = design.model, plan.nominal_frequency_hz
        grid = grid_for(model.samples_per_cycle, nominal_hz, sample_rate_hz)
        future_s = max(0, (0.5 - lead_steps) * grid.step_s + grid.reach_s)
        super().__init__(model, harmonics, grid, nominal_hz, future_s)
        self._design, self._lead_steps = design, lead_steps
        self._readout = Fir(design.readout[: self._reported])
        self._states = np.zeros((len(plan.channels), model.size))
        self._last: tuple[int, float] | None = None  # the sample and offset of the newest step

    def past_s(self, tracked_hz: float) -> float:
        steps = self._design.memory_steps + self._lead_steps
        return steps * self._grid.step_s + self._grid.reach_s

    def estimate(self, instant: Instant, tracked_hz: float, reference: Sequence[int]) -> Fit:
        stride = self._grid.step_s * instant.sample_rate_hz
        memory, lead = self._design.memory_steps, self._lead_steps
        behind = math.inf
        if self._last is not None:
            index, offset = self._last
            behind = (instant.index - index + instant.fraction - offset) / stride
        # Past its memory, or after a step back in time, to start afresh is as good as to go on.
        afresh = not lead - 0.51 < behind < memory + lead
        if afresh:
            behind = memory + lead
        if (count := round(behind - lead)) > 0:
            samples = self._grid.take(instant, np.arange(1, count + 1, dtype=float) - behind)
            if afresh:
                self._states[:] = 0
            self._design.run(samples, self._states)
            behind -= count
            self._last = (instant.index, instant.fraction - behind * stride)
        return self._fit(self._readout.apply(self._states), behind, tracked_hz, reference)
