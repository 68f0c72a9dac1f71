"""What one fit says of the reference channels: their frequency, and whether to believe it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from pmu.phasor.taylor_fourier import Fit

# How far a phasor may move from cycle to cycle, as a share of the strongest phase, before its
# frequency means nothing. The standard's steps (10 %, 10 degrees) and modulation stay under both.
_MAX_SLOPE = 0.09
_MAX_BEND = 0.25

# The fundamental's least share of the AC power. A current with 132 % THD still has 0.36.
_MIN_FUNDAMENTAL_SHARE = 0.2
# Its least power over that of the rest, times the samples in the window. Noise gives about 3.
_MIN_SIGNIFICANCE = 150


@dataclass(frozen=True, slots=True)
class Reading:
    frequency_hz: float
    rocof_hz_per_s: float
    ac_rms: float  # of the strongest phase in its strongest cycle
    has_fundamental: bool
    steady: bool


def read_reference(fit: Fit, rows: Sequence[int], usable: Sequence[bool]) -> Reading:
    """Average the phases, weighted by power.

    For a balanced set that equals the positive sequence's frequency. Unlike it, it holds when a
    phase is lost or the phase order is reversed.
    """
    power = slope = bend = ac_power = peak_power = strongest = jump = 0.0
    phases = zip(rows, usable, fit.cycle_phasors.tolist(), fit.cycle_powers.tolist(), strict=True)
    for row, use, (early, middle, late), cycle_powers in phases:
        if not use:
            continue
        ac_power += sum(cycle_powers) / len(cycle_powers)
        peak_power = max(peak_power, *cycle_powers)
        jump = max(
            jump, abs(late - early) / 2 / _MAX_SLOPE, abs(late - 2 * middle + early) / _MAX_BEND
        )
        p0, p1, p2 = fit.envelopes[row].tolist()
        if weight := abs(p0) ** 2:
            # The angle is the imaginary part of log p; these are its two derivatives.
            slope += weight * (p1 / p0).imag
            bend += weight * (2 * p2 / p0 - (p1 / p0) * (p1 / p0)).imag
            power += weight
            strongest = max(strongest, abs(p0))

    if not power:
        return Reading(math.nan, math.nan, math.sqrt(peak_power), False, False)
    return Reading(
        frequency_hz=fit.carrier_hz * (1 + slope / power / math.tau),
        rocof_hz_per_s=fit.carrier_hz**2 * bend / power / math.tau,
        ac_rms=math.sqrt(peak_power),
        has_fundamental=power > _MIN_FUNDAMENTAL_SHARE * ac_power
        and power * fit.samples.shape[1] > _MIN_SIGNIFICANCE * (ac_power - power),
        steady=jump < strongest,
    )
