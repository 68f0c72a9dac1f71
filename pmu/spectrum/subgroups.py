"""The IEC 61000-4-7 groupings of one window's Fourier transform."""

from dataclasses import dataclass

import numpy as np

from pmu.arrays import Floats

MAX_ORDER = 50

# THD needs a fundamental: 20 dB over the typical bin, and over the arithmetic's own noise.
_MIN_POWER_OVER_FLOOR = 100.0
_MIN_POWER_SHARE = 1e-8


@dataclass(frozen=True)
class Subgroups:
    rms: Floats
    thd_percent: Floats
    harmonics: Floats
    interharmonics: Floats


def subgroups(window: Floats, cycles: int, highest_bin: int) -> Subgroups:
    """Analyse `cycles` whole cycles of each channel. What lies over `highest_bin` is NaN."""
    power = np.full((len(window), cycles * MAX_ORDER + 2), np.nan)
    valid = min(highest_bin + 1, power.shape[1])
    power[:, :valid] = np.abs(np.fft.rfft(window, norm="forward")[:, :valid]) ** 2
    power[:, 1:] *= 2

    centres = cycles * np.arange(MAX_ORDER + 1)[:, None]
    harmonic = np.hstack([power[:, :1], power[:, centres[1:] + np.arange(-1, 2)].sum(axis=2)])
    interharmonic = power[:, centres[:-1] + np.arange(2, cycles - 1)].sum(axis=2)

    mean_square = np.mean(window**2, axis=1)
    # Not np.median: its first call imports for 16 ms, which would make a frame late.
    floor = _MIN_POWER_OVER_FLOOR * np.sort(power[:, :valid], axis=1)[:, valid // 2]
    present = harmonic[:, 1] > np.maximum(floor, _MIN_POWER_SHARE * mean_square)
    present &= ~np.isnan(harmonic[:, 2])
    fundamental = np.where(present, harmonic[:, 1], np.nan)
    thd_percent = 100 * np.sqrt(np.nansum(harmonic[:, 2:], axis=1) / fundamental)
    return Subgroups(np.sqrt(mean_square), thd_percent, np.sqrt(harmonic), np.sqrt(interharmonic))
