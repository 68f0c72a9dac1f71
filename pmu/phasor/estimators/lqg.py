"""The Taylor-LQG filter: Kalman's, with linear-quadratic feedback in its prediction.

Sánchez Gómez (2015), §2.5. In eq. 2.5.2, Γ is read as the matrix of the process noise, so ΓK is
square and can be transposed. The feedback then drains the highest derivative, and leaves a signal
that has none exact. Left at that, ROCOF would read low, so the derivatives are calibrated.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from pmu.arrays import Complexes
from pmu.phasor.estimators import kalman
from pmu.phasor.estimators.observer import Design, Observer
from pmu.phasor.estimators.taylor_model import FOURIER_HARMONICS, FourierHarmonics
from pmu.plan import Plan


class Settings(kalman.Settings, frozen=True, kw_only=True):
    control_weight: kalman.Variance = 1.0  # r; a large one leaves Kalman's filter

    def __post_init__(self) -> None:
        if not self.order:
            raise ValueError("at order 0 the feedback drains the phasor itself; expected 1 or more")


class FourierSettings(Settings, frozen=True, kw_only=True):
    harmonics: FourierHarmonics = FOURIER_HARMONICS
    control_weight: kalman.Variance = 10.0  # the thesis's 1 would cost 1 % TVE at 1 Hz off nominal


@lru_cache(maxsize=32)
def design(settings: Settings) -> Design:
    model = settings.model()
    transition, gamma = model.transition(), kalman.noise_input(model)
    gain, covariance = kalman.steady_state(model, settings)
    cost = gamma.T @ covariance @ gamma + settings.control_weight * np.eye(gamma.shape[1])
    feedback = np.linalg.solve(cost, gamma.T @ covariance @ transition)
    prediction = transition - (gamma @ feedback).T
    found = Design.of(model, prediction, gain, "raise control_weight, or change the variances")
    readout = np.linalg.inv(_settled_states(found))
    phasors = slice(None, None, model.order + 1)
    readout[phasors] = found.readout[phasors]
    return replace(found, readout=readout.astype(complex))


def _settled_states(design: Design) -> Complexes:
    """X, such that the filter settles at X ξ on a signal of the model whose state is ξ."""
    settled = np.outer(design.gain, design.model.output).astype(complex)
    leap, steps = design.loop, 1
    while steps < 4 * design.memory_steps:  # each round doubles the samples summed
        settled += leap @ settled @ design.model.transition(-steps)
        leap, steps = leap @ leap, 2 * steps
    return settled


def build(settings: Settings, plan: Plan, sample_rate_hz: float) -> Observer:
    return Observer(design(settings), settings.harmonics, plan, sample_rate_hz)
