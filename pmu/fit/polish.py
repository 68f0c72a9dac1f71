"""Least squares: moves a model's numbers, edges and gates to the nearest best fit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pmu.arrays import Floats, Indices
from pmu.fit.model import Model, sizes
from pmu.fit.noise import Noise

_CHUNK = 8192
_STEPS, _SWEEPS = 12, 5
_SETTLED = 1e-4  # of the misfit, in one step
_GATE_WORTH = 30  # times the noise's power


@dataclass(frozen=True)
class Trial:
    """A model against the samples. A NaN among those counts for nothing."""

    samples: Floats
    model: Model

    @cached_property
    def residual(self) -> Floats:
        values = np.concatenate([*map(self.model.values, self._chunks())])
        return np.where(np.isnan(self.samples), 0, self.samples - values)

    @cached_property
    def misfit(self) -> float:
        return float(self.residual @ self.residual)

    @cached_property
    def noise(self) -> Noise:
        return Noise(self.residual)

    @cached_property
    def normal(self) -> tuple[Floats, Floats]:
        """The two sides of the normal equations."""
        count = len(self.model.vector)
        matrix, pull = np.zeros((count, count)), np.zeros(count)
        for at in self._chunks():
            slopes = self.model.slopes(known := at[~np.isnan(self.samples[at])])
            matrix += slopes @ slopes.T
            pull += slopes @ self.residual[known]
        return matrix, pull

    def of(self, model: Model) -> "Trial":
        return Trial(self.samples, model)

    def _chunks(self) -> Iterator[Indices]:
        count = self.model.count
        return (np.arange(first, min(first + _CHUNK, count)) for first in range(0, count, _CHUNK))


def polished(trial: Trial) -> Trial:
    for sweep in range(_SWEEPS):
        before = trial
        for number in range(1, len(trial.model.owners)):
            trial = _with_best_edge(trial, number)
        for number in range(len(trial.model.gates)):
            trial = _with_best_gate(trial, number)
        if sweep and before.misfit - trial.misfit <= _SETTLED * trial.misfit:
            return before
        trial = _descended(trial)
    return trial


def _descended(trial: Trial) -> Trial:
    """Levenberg and Marquardt's method, on normal equations that are summed in pieces."""
    damping, (lowest, highest) = 1e-6, trial.model.bounds()
    for _ in range(_STEPS):
        (matrix, pull), vector = trial.normal, trial.model.vector
        held = ((vector <= lowest) & (pull <= 0)) | ((vector >= highest) & (pull >= 0))
        scales = np.where(held, 0, scales_of(matrix))
        matrix, pull = matrix * np.outer(scales, scales), pull * scales
        while True:
            step = np.linalg.solve(matrix + damping * np.eye(len(pull)), pull)
            if step @ pull <= _SETTLED * trial.misfit:
                return trial
            moved = trial.of(
                trial.model.with_vector(np.clip(vector + step * scales, lowest, highest))
            )
            if moved.misfit < trial.misfit:
                break
            damping = max(10 * damping, 1e-3)
        trial, damping = moved, max(damping / 10, 1e-9)
    return trial


def scales_of(matrix: Floats) -> Floats:
    """Those that make its diagonal 1, or leave it 0."""
    diagonal = matrix.diagonal()
    return np.asarray((diagonal > 1e-30) / np.sqrt(np.maximum(diagonal, 1e-30)))


def _with_best_edge(trial: Trial, number: int) -> Trial:
    model = trial.model
    before, edge, after = model.edges[number - 1 : number + 2]
    least, reach = int(model.cycle / 4) + 1, int(2 * model.cycle)
    at = np.arange(
        min(max(before + least, edge - reach), edge), max(min(after - least, edge + reach), edge)
    )
    first, second = (
        model.periodic(at, np.full(len(at), o)) for o in model.owners[number - 1 :][:2]
    )
    rest = trial.residual[at] + np.where(at < edge, 0, second - first)  # if all were the first's
    costs = np.r_[0, np.cumsum(_worth(trial, at, rest, second - first))]
    if not len(at) or (best := at[0] + costs.argmin()) == edge:
        return trial
    edges = model.edges.copy()
    edges[number] = best
    return trial.of(replace(model, edges=edges))


def _with_best_gate(trial: Trial, number: int) -> Trial:
    model = trial.model
    (start, end), size = model.gates[number], sizes(model.transients)[number]
    decay = model.transients[number, 3]
    at = np.arange(max(0, start - int(3 / decay)), min(model.count, start + int(25 / decay)))
    wave = (size * model.ring(number, at)).real
    rest = trial.residual[at] + wave * ((at >= start) & (at < end))
    gains = np.r_[0, np.cumsum(_worth(trial, at, rest, wave))]
    last = int(np.argmax(gains - np.minimum.accumulate(gains)))
    first = int(gains[: last + 1].argmin())
    if last - first < 2:
        return trial
    # An end that does not show is no end.
    ends = gains[last] - gains[-1] > _GATE_WORTH * trial.noise.sigma**2
    gate = at[first], at[0] + last if ends else model.count
    if gate == (start, end):
        return trial
    gates, transients = model.gates.copy(), model.transients.copy()
    size *= model.ring(number, at[first : first + 1])[0]
    gates[number], transients[number, :2] = gate, (size.real, size.imag)
    return trial.of(replace(model, gates=gates, transients=transients))


def _worth(trial: Trial, at: Indices, rest: Floats, wave: Floats) -> Floats:
    """By sample: how far the misfit falls if `wave` is taken from `rest`."""
    return np.where(np.isnan(trial.samples[at]), 0, wave * (2 * rest - wave))
