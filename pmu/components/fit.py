"""The joint least-squares fit of DC and every tone's amplitude, angle and frequency."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pmu._kernels import tones as kernel
from pmu.arrays import Bools, Complexes, Floats

MIN_GAP_BINS = 0.15  # closer tones cannot be told from one that drifts

_MAX_STEP_BINS = 0.3
_CONVERGED = 0.1  # a step that gains under this share of one sample's residual is not worth it
_ROUGHLY_CONVERGED = 0.01  # of the whole residual
_ARITHMETIC_NOISE = 1e-16  # of the samples' power
_LEAST_DAMPING = 1e-13


@dataclass(frozen=True, slots=True)
class Tones:
    bins: Floats  # rising
    phasors: Complexes
    dc: float

    def only(self, kept: Bools) -> "Tones":
        return Tones(self.bins[kept], self.phasors[kept], self.dc)

    def joined(self, bins: Floats, phasors: Complexes) -> "Tones":
        bins, phasors = np.concatenate([self.bins, bins]), np.concatenate([self.phasors, phasors])
        order = np.argsort(bins)
        return Tones(bins[order], phasors[order], self.dc)

    def gaps_bins(self, count: int) -> Floats:
        """Below each tone, and above the last. DC and half the sample rate bound the ends."""
        return np.diff(np.concatenate([[0], self.bins, [count / 2]]))


@dataclass(frozen=True, slots=True)
class Fit:
    tones: Tones
    left: Floats  # the residual
    steps: int
    converged: bool


def residual(samples: Floats, tones: Tones) -> Floats:
    left = samples - tones.dc
    kernel.subtract(_rows(tones, len(samples)), left)
    return left


def fit(samples: Floats, tones: Tones, max_steps: int, *, tapered: bool, rough: bool) -> Fit:
    """Levenberg-Marquardt from a good start. A `rough` fit stops once it gains little.

    With no taper the fit is the best in noise. With one, what it leaves out near one tone does not
    leak into the others.
    """
    count = len(samples)
    weights = _weights(count) if tapered else 1.0
    least_cost, damping = _ARITHMETIC_NOISE * (samples @ samples), _LEAST_DAMPING
    left = residual(samples, tones)
    cost = (weights * left) @ left
    for used in range(1, max_steps + 1):
        matrix, gradient = normal_equations(tones, weights * left, tapered)
        matrix.flat[:: len(matrix) + 1] += damping * count
        step = np.linalg.solve(matrix, gradient)
        gain = step @ gradient / max(cost, least_cost)
        if (converged := gain * count < _CONVERGED) or (rough and gain < _ROUGHLY_CONVERGED):
            return Fit(tones, left, used, converged)
        trial = _moved(tones, np.asarray(step), count)
        trial_left = residual(samples, trial)
        if (trial_cost := (weights * trial_left) @ trial_left) < cost:
            tones, left, cost = trial, trial_left, trial_cost
            damping = max(damping / 30, _LEAST_DAMPING)
        else:
            damping = max(30 * damping, 1e-6)
    return Fit(tones, left, max_steps, False)


def normal_equations(tones: Tones, weighted_left: Floats, tapered: bool) -> tuple[Floats, Floats]:
    count, size = len(weighted_left), 3 * len(tones.bins) + 1
    rows, matrix, gradient = _rows(tones, count), np.empty((size, size)), np.empty(size)
    kernel.normal_matrix(rows, count, tapered, np.empty((len(rows), 6)), matrix)
    kernel.gradient(rows, weighted_left, np.empty(count), gradient)
    return matrix, gradient


@lru_cache(maxsize=16)
def _weights(count: int) -> Floats:
    return 1 + np.cos(math.tau * (np.arange(count) - (count - 1) / 2) / count)


def _rows(tones: Tones, count: int) -> Floats:
    rows = np.empty((len(tones.bins), 3))
    rows[:, 0], rows[:, 1] = tones.phasors.real, -tones.phasors.imag
    rows[:, 2] = math.tau / count * tones.bins
    return rows


def _moved(tones: Tones, step: Floats, count: int) -> Tones:
    """No tone may close in on a neighbour by more than a third of the room that they have."""
    room = np.clip((tones.gaps_bins(count) - MIN_GAP_BINS / 2) / 3, 0, _MAX_STEP_BINS)
    change = np.clip(step[2::3] / (math.tau * np.abs(tones.phasors)), -room[:-1], room[1:])
    phasors = tones.phasors + step[:-1:3] - 1j * step[1::3]
    return Tones(tones.bins + change, phasors, tones.dc + float(step[-1]))
