"""A first pass over a recording, to learn which channels alternate and how strongly."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from pmu.arrays import Floats
from pmu.stream.block import Block

_WINDOW_CYCLES = 10
_LEAST_CYCLES = 2


@dataclass(frozen=True)
class Character:
    level_rms: float  # of the mains-frequency tone, at its strongest
    opening_rms: float  # of all that varies, in the first two cycles
    live: bool  # that tone stands out from whatever else varies
    direct: bool  # it keeps to one side of zero: a battery, or a magnitude that a relay computed


def survey(blocks: Iterable[Block], channel_count: int, nominal_hz: int) -> list[Character]:
    tone, varying, total, strongest, above, below = np.zeros((6, channel_count))
    opening = None
    for window, cycles in _windows(blocks, nominal_hz):
        known = ~np.isnan(window)
        mean = np.nansum(window, axis=1) / np.maximum(known.sum(axis=1), 1)
        swing = np.where(known, window - mean[:, None], 0)
        if opening is None:
            opening = swing[:, : round(_LEAST_CYCLES * window.shape[1] / cycles)].std(axis=1)
        window_tone = _tone_power(swing, cycles)
        window_varying = np.mean(swing**2, axis=1)
        tone += window_tone
        varying += window_varying
        total += mean**2 + window_varying
        strongest = np.maximum(strongest, window_tone)
        above += np.mean(np.fmax(window, 0) ** 2, axis=1)
        below += np.mean(np.fmin(window, 0) ** 2, axis=1)

    # Room for 150 % THD, and for an offset of twice the peak.
    live = (tone > 0.3 * varying) & (tone > 0.1 * total)
    direct = ~live & (np.minimum(above, below) < 0.01 * np.maximum(above, below))
    columns = (np.sqrt(strongest), strongest if opening is None else opening, live, direct)
    return [Character(*row) for row in zip(*(each.tolist() for each in columns), strict=True)]


def _tone_power(swing: Floats, cycles: int) -> Floats:
    """Mean square of the strongest tone between 0.6 and 1.7 times nominal."""
    taper = np.hanning(swing.shape[1] + 1)[:-1]
    bins = np.fft.rfft(swing * taper)[:, : round(1.7 * cycles) + 2]
    power = 2 * np.abs(bins) ** 2 / (len(taper) * np.sum(taper**2))
    lobes = power[:, :-2] + power[:, 1:-1] + power[:, 2:]  # centred on bins 1 and up
    return np.asarray(lobes[:, max(round(0.6 * cycles), 2) - 1 :].max(axis=1))


def _windows(blocks: Iterable[Block], nominal_hz: int) -> Iterator[tuple[Floats, int]]:
    """Whole nominal cycles: ten at a time, and fewer at the end of a stretch."""
    rest, cycle = np.empty((0, 0)), 1.0
    for block in blocks:
        if block.first_index == 0:
            yield from _tail(rest, cycle)
            rest, cycle = block.samples, block.timebase.sample_rate_hz / nominal_hz
        else:
            rest = np.hstack([rest, block.samples])
        length = round(_WINDOW_CYCLES * cycle)
        while rest.shape[1] >= length:
            yield rest[:, :length], _WINDOW_CYCLES
            rest = rest[:, length:]
    yield from _tail(rest, cycle)


def _tail(rest: Floats, cycle: float) -> Iterator[tuple[Floats, int]]:
    if (cycles := int(rest.shape[1] / cycle)) >= _LEAST_CYCLES:
        yield rest[:, : round(cycles * cycle)], cycles
