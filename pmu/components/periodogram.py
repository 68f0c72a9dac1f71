"""A Hann-tapered spectrum: its noise floor, and its peaks by the interpolated DFT."""

import math
from functools import lru_cache

import numpy as np

from pmu.arrays import Complexes, Floats, Indices, fast_length

_FLOOR_BINS = 64  # the floor is the median over about this many
_NEAR_BINS = 6
_NEAR_WEIGHT = 0.5  # the level near a tone is a rough figure, so it counts for less
_FALSE_ALARMS = 1e-6  # for each window of white noise
_MEDIAN_WORTH = 0.25  # independent values in each bin, given the taper and the median
_SLOPE_MARGIN = 1.4  # the lowest bins are too few for a median: err on the high side


class Periodogram:
    """Levels are variances: white noise of that variance gives the level on average."""

    def __init__(self, samples: Floats, least_level: float) -> None:
        self._count = count = len(samples)
        taper = _taper(fast_length(count, -1))  # it would hide the few samples left off anyway
        length = len(taper)
        first = (count - length) // 2
        self._spectrum = np.fft.rfft(samples[first : first + length] * taper) * (4 / length)
        self._scale = length / count  # places here for each bin of the whole window
        self._lead = (count - 1) / 2 - (first + length / 2)  # from the taper's middle, in samples
        self._levels = (self._spectrum.real**2 + self._spectrum.imag**2) * (length / 6)
        self.white_level = max(float(_medians(self._levels[None])[0]), least_level)
        self._floor, self._knee, self._slope = _floor(self._levels, self.white_level)

        # Noise peaks between the bins too, and a floor from few bins is itself in doubt.
        worth = _MEDIAN_WORTH * len(self._levels)
        self.threshold = worth * math.expm1(math.log(2 * count / _FALSE_ALARMS) / worth)

    @property
    def highest_level(self) -> float:
        return float(self._levels.max())

    def floor(self, bins: Floats) -> Floats:
        return np.asarray(self._floor[self._places(bins)])

    def wary_floor(self, bins: Floats) -> Floats:
        """The floor, raised by whatever is left nearby and by noise that rises towards DC."""
        around = self._places(bins[:, None] + np.arange(-_NEAR_BINS, _NEAR_BINS + 1))
        rise = np.maximum(self._knee / np.maximum(bins, 1), 1) ** (_SLOPE_MARGIN * self._slope)
        near = _NEAR_WEIGHT * self._levels[around].mean(axis=1)
        return np.asarray(np.maximum(self.floor(bins) * rise, near))

    def level(self, phasors: Complexes) -> Floats:
        """What those tones add to an untapered spectrum."""
        return np.asarray(np.abs(phasors) ** 2 * (self._count / 4))

    def peaks(self, least_share: float, most: int) -> tuple[Floats, Complexes]:
        """Those that reach that share of the threshold, strongest first."""
        levels, least = self._levels, least_share * self.threshold
        inner = levels[1:-1]
        # The taper loses a factor of 1.5, and a tone between two bins another 1.4.
        found = (inner > least / 2.1 * self._floor[1:-1]) & (inner > levels[2:])
        found[1:] &= inner[1:] >= inner[:-1]  # a tone next to DC need not stand above it
        places = np.flatnonzero(found) + 1
        if not len(places):
            return np.empty(0), np.empty(0, complex)
        below, middle, above = np.sqrt(levels[places + np.arange(-1, 2)[:, None]])
        offsets = np.clip(2 * (above - below) / (below + 2 * middle + above), -0.6, 0.6)
        bins = (places + offsets) / self._scale
        turns = places / 2 + bins * self._lead / self._count
        phasors = self._spectrum[places] * np.exp(1j * math.tau * turns)
        phasors *= (1 - offsets**2) / np.sinc(offsets)
        order = np.argsort(-np.abs(phasors))
        order = order[self.level(phasors[order]) > least * self._floor[places[order]]]
        return bins[order[:most]], phasors[order[:most]]

    def _places(self, bins: Floats) -> Indices:
        return np.minimum(np.abs(bins * self._scale + 0.5).astype(np.intp), len(self._levels) - 1)


def _floor(levels: Floats, least: float) -> tuple[Floats, float, float]:
    """Running medians, joined by power laws. Also where the first stands, and the law there."""
    width = min(_FLOOR_BINS, len(levels) // 3)
    blocks = len(levels) // width
    heights = np.log(np.maximum(_medians(levels[: blocks * width].reshape(blocks, -1)), least))
    places = np.log(width * (np.arange(blocks) + 0.5))
    slope = min(max((heights[0] - heights[2]) / (places[2] - places[0]), 0), 2)
    return np.exp(np.interp(_log_places(len(levels)), places, heights)), width / 2, slope


def _medians(levels: Floats) -> Floats:
    """Of each row, scaled to the mean that noise with this median has."""
    middle = levels.shape[1] // 2
    return np.partition(levels, middle, axis=1)[:, middle] / math.log(2)


@lru_cache(maxsize=16)
def _log_places(count: int) -> Floats:
    return np.log(np.maximum(np.arange(count), 1))


@lru_cache(maxsize=16)
def _taper(length: int) -> Floats:
    return np.hanning(length + 1)[:-1]
