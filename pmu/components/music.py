"""MUSIC (Schmidt, 1986) in one narrow band: how many tones it holds, and where."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pmu.components.band import Band
from pmu.components.fit import MIN_GAP_BINS, Tones
from pmu.core.arrays import Complexes, Floats

_ORDER = 24  # of the correlation matrix
_MAX_TONES = 16
_MIN_EIGENVALUE = 7.0  # over the noise's variance
_LAGS = np.arange(_ORDER // 2) + 0.5
_GRID = np.linspace(-math.pi, math.pi, 1024, endpoint=False)

_EDGES_BINS = np.arange(1.5, 6.1, 0.25)  # where the part that is replaced may end
_MOVED_BINS = 0.02

# Tones this close might be one whose amplitude or frequency drifts. They must explain more than
# a polynomial envelope does: by this many times the noise, and many times their own misfit.
_CLUSTER_BINS = 1.5
_MAX_ENVELOPE_TERMS = 5
_MIN_GAIN_OVER_NOISE = 4.0
_MIN_GAIN_OVER_MISFIT = 12.0


@dataclass(frozen=True, slots=True)
class Patch:
    """All the tones within `half_width_bins` of the centre."""

    centre_bins: float
    half_width_bins: float
    bins: Floats
    phasors: Complexes

    def applied(self, tones: Tones) -> Tones:
        outside = np.abs(tones.bins - self.centre_bins) >= self.half_width_bins
        return tones.only(outside).joined(self.bins, self.phasors)


def resolve(
    left: Floats, tones: Tones, centre_bins: float, peak_bins: float, noise_level: float
) -> Patch | None:
    """The tones around the centre, found anew. None if that adds nothing to what was known.

    `left` is the residual of `tones`. It has a peak at `peak_bins`, over noise of that variance.
    """
    band = Band(len(left), centre_bins)
    series, variance = band.series(left, tones), noise_level / band.hop
    offsets = frequencies(series, variance) / band.radians_per_bin
    if not len(offsets):
        return None

    # The edge goes where it parts no pair, and parts no tone from its new estimate.
    known = tones.bins - centre_bins
    away = np.abs(np.abs(np.concatenate([offsets, known])) - _EDGES_BINS[:, None]).min(axis=1)
    past_peak = abs(peak_bins - centre_bins) + 0.5 < _EDGES_BINS
    edge = _EDGES_BINS[(np.minimum(away, _CLUSTER_BINS / 2) * past_peak).argmax()]
    inside = np.abs(offsets) < edge
    inner, known = offsets[inside], known[np.abs(known) < edge]
    real = np.abs(centre_bins + inner - len(left) / 4) < len(left) / 4 - MIN_GAP_BINS  # no image
    new = inner[real]
    if len(new) < len(known) or (new[1:] - new[:-1] < MIN_GAP_BINS).any():
        return None
    if len(new) == len(known) and (len(new) < 2 or np.abs(new - known).max() < _MOVED_BINS):
        return None

    # The tones outside may be drifting, or be two that lie too close for the search.
    outer = band.columns(offsets[~inside])
    outer = np.hstack([outer, outer * band.times[:, None]])
    amplitudes, misfit = _least_squares([band.columns(inner), outer], series)
    if drifting := _as_drifting(band, inner, amplitudes):
        gain = _least_squares([*drifting, outer], series)[1] - misfit
        excess = misfit - len(series) * variance
        if gain < max(_MIN_GAIN_OVER_NOISE * variance, _MIN_GAIN_OVER_MISFIT * excess):
            return None
    phasors = 2 * amplitudes[: len(inner)][real] / band.gains(new)
    return Patch(centre_bins, edge, centre_bins + new, phasors)


def frequencies(series: Complexes, noise_variance: float) -> Floats:
    """Those of the complex tones in `series`, in radians a sample, rising."""
    # Sums and differences about each snapshot's middle average forwards and backwards, and make
    # every tone a real vector of cosines and sines.
    steps = np.arange(_ORDER // 2)[:, None]
    middles = np.arange(_ORDER // 2, len(series) - _ORDER // 2 + 1)
    late, early = series[middles + steps], series[middles - 1 - steps]
    snapshots = np.concatenate([late + early, 1j * (early - late)]).view(float)
    vectors, sizes, _ = np.linalg.svd(snapshots)
    eigenvalues = sizes**2 / (2 * len(middles))
    count = min(np.count_nonzero(eigenvalues > _MIN_EIGENVALUE * noise_variance), _MAX_TONES)
    noise_space = vectors[:, count:].T

    nulls = np.square(noise_space @ _STEERING).sum(axis=0)
    around = np.concatenate([nulls[-1:], nulls, nulls[:1]])
    minima = np.flatnonzero((nulls < around[:-2]) & (nulls <= around[2:]))
    radians = _GRID[minima[nulls[minima].argsort()[:count]]]
    turned = np.hstack(
        [noise_space[:, len(_LAGS) :] * _LAGS, noise_space[:, : len(_LAGS)] * -_LAGS]
    )
    step = _GRID[1] - _GRID[0]
    for _ in range(3):  # Gauss-Newton, down into each null
        steering = _steering(radians)
        value, slope = noise_space @ steering, turned @ steering
        radians = radians - ((slope * value).sum(0) / (slope * slope).sum(0)).clip(-step, step)
    return np.sort(radians)


def _steering(radians: Floats) -> Floats:
    angles = _LAGS[:, None] * radians
    return np.concatenate([np.cos(angles), np.sin(angles)])


_STEERING = _steering(_GRID)


def _as_drifting(band: Band, offsets: Floats, amplitudes: Complexes) -> list[Complexes]:
    """Columns with each cluster as one tone with a polynomial envelope. Empty with no cluster."""
    ends = [0, *np.flatnonzero(offsets[1:] - offsets[:-1] > _CLUSTER_BINS) + 1, len(offsets)]
    columns = []
    for first, end in pairwise(ends if len(ends) <= len(offsets) else []):
        strongest = first + np.abs(amplitudes[first:end]).argmax()
        terms = min(3 * (end - first) // 2, _MAX_ENVELOPE_TERMS)  # as many unknowns as the tones
        columns.append(band.columns(offsets[[strongest]]) * np.vander(2 * band.times, terms))
    return columns


def _least_squares(columns: list[Complexes], series: Complexes) -> tuple[Complexes, float]:
    matrix = np.hstack(columns)
    amplitudes = np.asarray(np.linalg.lstsq(matrix, series)[0], complex)
    left = series - matrix @ amplitudes
    return amplitudes, float(np.vdot(left, left).real)
