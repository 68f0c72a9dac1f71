"""Builds the model up, one disturbance at a time, for as long as the residual shows another."""

import math
from collections.abc import Callable

import numpy as np

from pmu.arrays import Floats
from pmu.errors import InputError
from pmu.fit.fundamental import drift_leads, first_model, segment_leads
from pmu.fit.noise import SIGNIFICANT
from pmu.fit.polish import polished
from pmu.fit.pruning import pruned
from pmu.fit.steady import harmonic_leads, tone_leads
from pmu.fit.transients import transient_leads
from pmu.fit.trial import Trial

MAX_ROUNDS = 40
FUNDAMENTAL_HZ = (30, 95)

_LEAST_CYCLES = 1.5
_LEAST_SHARE = 1e-4  # of the fundamental's amplitude
_WORTHWHILE = 0.02  # of the misfit, unless it is ten times significant
_HOPE = 2  # a lead may keep this many times its promise


def search(
    samples: Floats, rate_hz: float, resolution: float, seed: int, advance: Callable[[int], None]
) -> Trial:
    """The samples are of about size 1, in steps of `resolution`. `advance` is told of rounds."""
    trial = _begin(samples, rate_hz)
    least = max(_LEAST_SHARE * trial.model.levels[0, 0], resolution / 2)
    for _ in range(MAX_ROUNDS):
        if (better := _improved(trial, least, seed)) is None:
            break
        trial = better
        advance(1)
    return trial


def _begin(samples: Floats, rate_hz: float) -> Trial:
    lowest, highest = (math.tau * hertz / rate_hz for hertz in FUNDAMENTAL_HZ)
    known = np.count_nonzero(~np.isnan(samples))
    too_short = f"too short: {known} samples; expected {_LEAST_CYCLES:g} cycles and 32 samples"
    if known < max(32, _LEAST_CYCLES * math.tau / highest):
        raise InputError(too_short)
    trial = polished(Trial(samples, first_model(samples, lowest, highest)))
    model = trial.model
    if known < _LEAST_CYCLES * model.cycle:
        raise InputError(too_short)
    energy = model.levels[0, 0] ** 2 * known / 2
    stands_out = energy > min(trial.misfit, SIGNIFICANT * trial.noise.passing(model.carrier[1]))
    if not (stands_out and energy > 1e-4 * trial.misfit and lowest <= model.carrier[1] <= highest):
        raise InputError("no AC signal between {} and {} Hz".format(*FUNDAMENTAL_HZ))
    return trial


def _improved(trial: Trial, least: float, seed: int) -> Trial | None:
    """The lead that gains most once it is polished and pruned."""
    if np.abs(trial.residual).max() < least:
        return None
    leads = [
        *harmonic_leads(trial, least),
        *drift_leads(trial),
        *segment_leads(trial),
        *tone_leads(trial, least, seed),
        *transient_leads(trial, seed),
    ]
    enough = SIGNIFICANT * trial.noise.sigma**2
    best, most = None, max(enough / 2, min(_WORTHWHILE * trial.misfit, 10 * enough))
    for lead in sorted(leads, key=lambda each: -each.promise):
        if _HOPE * lead.promise > most:
            tried = pruned(trial.of(lead.follow()), least)
            if (gain := lead.weight * (trial.misfit - tried.misfit)) > most:
                best, most = tried, gain
    return best
