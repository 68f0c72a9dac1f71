"""The IEC 61000-4-7 groupings of one window's Fourier transform."""

from dataclasses import dataclass

import numpy as np

from pmu.arrays import Bools, Complexes, Floats

MAX_ORDER = 50

# A tone is present if it is 20 dB over the typical bin, and over the arithmetic's own noise.
_MIN_POWER_OVER_FLOOR = 100.0
_MIN_POWER_SHARE = 1e-8


@dataclass(frozen=True)
class Subgroups:
    harmonics: Floats  # by channel and order
    interharmonics: Floats
    phasors: Complexes  # by channel and order: the middle bin alone
    present: Bools  # by channel and order
    distortion_rms: Floats  # by channel: the orders from 2 up


def subgroups(spectrum: Complexes, cycles: int, highest_bin: int) -> Subgroups:
    """Group the RMS phasors of `cycles` whole cycles. What lies over `highest_bin` is NaN."""
    bins = np.full((len(spectrum), cycles * MAX_ORDER + 2), np.nan, complex)
    valid = min(highest_bin + 1, bins.shape[1])
    bins[:, :valid] = spectrum[:, :valid]
    power = bins.real**2 + bins.imag**2

    centres = cycles * np.arange(MAX_ORDER + 1)[:, None]
    harmonic = np.hstack([power[:, :1], power[:, centres[1:] + np.arange(-1, 2)].sum(axis=2)])
    interharmonic = power[:, centres[:-1] + np.arange(2, cycles - 1)].sum(axis=2)

    floor = _MIN_POWER_OVER_FLOOR * np.sort(power[:, :valid], axis=1)[:, valid // 2]
    floor = np.maximum(floor, _MIN_POWER_SHARE * power[:, :valid].sum(axis=1))
    distortion = np.where(np.isnan(harmonic[:, 2]), np.nan, np.nansum(harmonic[:, 2:], axis=1))
    return Subgroups(
        np.sqrt(harmonic),
        np.sqrt(interharmonic),
        bins[:, ::cycles],
        (power[:, ::cycles] > floor[:, None]) & ~np.isnan(harmonic),
        np.sqrt(distortion),
    )
