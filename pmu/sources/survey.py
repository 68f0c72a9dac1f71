"""A first pass over a recording, to learn which channels alternate and how strongly."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pmu.arrays import Complexes, Floats
from pmu.sources.inputs import Input
from pmu.stream.block import Block

_WINDOW_CYCLES = 10
_LEAST_CYCLES = 2
_NOISY_SHARE = 0.45  # a voltage with less of its power in the tone is noise; a current may not be
_PICK_UP_V, _PICK_UP_STEPS = 0.05, 20


@dataclass(frozen=True)
class Character:
    level_rms: float  # of the mains-frequency tone, at its strongest
    tone_hz: float  # its mean frequency
    total_rms: float
    opening_rms: float  # of all that varies, in the first two cycles
    opening_phasor: complex  # of the nominal frequency then, on any scale
    live: bool  # that tone stands out from whatever else varies
    direct: bool  # it keeps to one side of zero: a battery, or a magnitude that a relay computed


def survey(blocks: Iterable[Block], inputs: Sequence[Input], nominal_hz: int) -> list[Character]:
    tone, moment, varying, total, strongest, above, below, opening = np.zeros((8, len(inputs)))
    phasors: Complexes = np.zeros(len(inputs), complex)
    count = 0
    for count, (window, cycle) in enumerate(_windows(blocks, nominal_hz), 1):
        known = ~np.isnan(window)
        mean = np.nansum(window, axis=1) / np.maximum(known.sum(axis=1), 1)
        swing = np.where(known, window - mean[:, None], 0)
        if count == 1:
            start = swing[:, : round(_LEAST_CYCLES * cycle)]
            opening = start.std(axis=1)
            phasors = start @ np.exp(-2j * np.pi / cycle * np.arange(start.shape[1]))
        window_tone, place = _strongest_tone(swing, round(window.shape[1] / cycle))
        window_varying = np.mean(swing**2, axis=1)
        tone += window_tone
        moment += window_tone * place * nominal_hz * cycle / window.shape[1]
        varying += window_varying
        total += mean**2 + window_varying
        strongest = np.maximum(strongest, window_tone)
        above += np.mean(np.fmax(window, 0) ** 2, axis=1)
        below += np.mean(np.fmin(window, 0) ** 2, axis=1)

    # Room for 150 % THD, and for an offset of twice the peak.
    live = (tone > 0.3 * varying) & (tone > 0.1 * total)
    levels = np.sqrt(strongest)
    for row, each in enumerate(inputs):
        if each.kind == "voltage" and each.evidence != "none":
            live[row] &= tone[row] > _NOISY_SHARE * varying[row] and not _pick_up(each, levels[row])
    direct = ~live & (np.minimum(above, below) < 0.01 * np.maximum(above, below))
    sizes = (levels, moment / np.where(tone > 0, tone, 1), np.sqrt(total / max(count, 1)))
    columns = (*sizes, opening, phasors, live, direct)
    return [Character(*row) for row in zip(*(each.tolist() for each in columns), strict=True)]


def _pick_up(each: Input, level_v: float) -> bool:
    """A few millivolts in the last bits, as an open input has."""
    step_v = each.analog.step * abs(each.size)
    return step_v < _PICK_UP_V / 5 and level_v < min(_PICK_UP_V, _PICK_UP_STEPS * step_v)


def _strongest_tone(swing: Floats, cycles: int) -> tuple[Floats, Floats]:
    """Between 0.6 and 1.7 times nominal: its mean square, and its frequency in bins."""
    taper = np.hanning(swing.shape[1] + 1)[:-1]
    bins = np.abs(np.fft.rfft(swing * taper)[:, : round(1.7 * cycles) + 2])
    power = 2 * bins**2 / (len(taper) * np.sum(taper**2))
    lowest = max(round(0.6 * cycles), 2)
    lobes = (power[:, :-2] + power[:, 1:-1] + power[:, 2:])[:, lowest - 1 :]
    peaks = lowest + lobes.argmax(axis=1)
    left, middle, right = (bins[np.arange(len(bins)), peaks + k] for k in (-1, 0, 1))
    offsets = 2 * (right - left) / np.maximum(left + 2 * middle + right, 1e-300)  # Hann's
    return lobes.max(axis=1), peaks + offsets


def _windows(blocks: Iterable[Block], nominal_hz: int) -> Iterator[tuple[Floats, float]]:
    """Ten nominal cycles at a time, and fewer at the end of a stretch; and a cycle's samples."""
    rest, cycle = np.empty((0, 0)), 1.0
    for block in blocks:
        if block.first_index == 0:
            yield from _tail(rest, cycle)
            rest, cycle = block.samples, block.timebase.sample_rate_hz / nominal_hz
        else:
            rest = np.hstack([rest, block.samples])
        length = round(_WINDOW_CYCLES * cycle)
        while rest.shape[1] >= length:
            yield rest[:, :length], cycle
            rest = rest[:, length:]
    yield from _tail(rest, cycle)


def _tail(rest: Floats, cycle: float) -> Iterator[tuple[Floats, float]]:
    if (cycles := int(rest.shape[1] / cycle)) >= _LEAST_CYCLES:
        yield rest[:, : round(cycles * cycle)], cycle
