"""What a residual tells of the noise, even while events are still in it."""

import math
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pmu.arrays import Floats

SIGNIFICANT = 45  # a part must lower the misfit by this many times the noise's power
_BLOCKS = 8
_NEIGHBOURS = 16  # bins on each side


class Noise:
    """A power at some frequency is that of the white noise that is as strong there."""

    def __init__(self, residual: Floats) -> None:
        self._residual = residual
        self._blocks = residual[: len(residual) // _BLOCKS * _BLOCKS].reshape(_BLOCKS, -1)

    @cached_property
    def sigma(self) -> float:
        powers = np.mean(self._blocks**2, axis=1)
        usual = np.median(powers) * (1.1 + 5 / math.sqrt(self._blocks.shape[1]))
        return math.sqrt(powers[powers <= usual].mean())

    def lasting(self, frequencies: Floats) -> Floats:
        """Against which to judge a steady wave."""
        bins = np.rint(frequencies / math.tau * len(self._residual)).astype(np.intp)
        sides = sliding_window_view(self._spectrum, _NEIGHBOURS)
        below, above = (np.median(sides[bins + at], axis=1) for at in (0, _NEIGHBOURS + 1))
        # The higher side. Near 0 there is only one, and noise may rise as steeply as brown.
        lowest = self._spectrum[_NEIGHBOURS + 1 :][:4].mean() / np.maximum(bins / 3, 1) ** 2
        above *= np.where(bins < 3, _NEIGHBOURS / 2 / np.maximum(bins, 1), 1) ** 2
        power = np.maximum(below, above) / math.log(2)
        return np.asarray(np.maximum(power, lowest * (bins < _NEIGHBOURS)))

    def passing(self, frequency: float) -> float:
        """Against which to judge an event, beside which there may be others like it."""
        power = float(self.lasting(np.array([frequency]))[0])
        if (at := round(frequency / math.tau * self._blocks.shape[1])) < 3:
            return power
        nearby = self._block_spectra[:, at - 1 : at + 2].mean(axis=1)
        return min(power, 2 * float(np.median(nearby)))

    @cached_property
    def _spectrum(self) -> Floats:
        powers = np.abs(np.fft.rfft(self._residual)) ** 2 / len(self._residual)
        return np.pad(powers, (_NEIGHBOURS, _NEIGHBOURS + 1), "reflect")

    @cached_property
    def _block_spectra(self) -> Floats:
        taper = np.hanning(self._blocks.shape[1] + 2)[1:-1]
        return np.asarray(np.abs(np.fft.rfft(self._blocks * taper)) ** 2 / (taper @ taper))
