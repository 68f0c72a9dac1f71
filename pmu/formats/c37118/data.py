"""One PMU's part of a data frame, written and read in any format."""

import cmath
import math
import struct
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

from pmu.formats.c37118.layout import Format, Phasor, Pmu
from pmu.formats.c37118.status import Stat

ABSENT = -0x8000  # what an integer has in place of NaN
_MOST_SIGNED, _MOST_UNSIGNED = 0x7FFF, 0xFFFF
_STEPS_PER_RAD, _STEPS_PER_HZ, _STEPS_PER_HZ_PER_S = 10_000, 1000, 100
_HALF_TURN_RAD = 31_416 / _STEPS_PER_RAD

Polar = tuple[float, float]  # magnitude, and angle in radians


class Values(NamedTuple):
    """NaN where absent."""

    stat: Stat
    phasors: Sequence[Polar]
    frequency_hz: float
    rocof_hz_per_s: float
    analogs: Sequence[float]
    digitals: Sequence[int]


class DataCodec:
    def __init__(self, pmu: Pmu) -> None:
        self._pmu = pmu
        self._polar, self._float_phasors, self._float_analogs, self._float_frequency = (
            flag in pmu.format for flag in Format
        )
        phasor = "ff" if self._float_phasors else "Hh" if self._polar else "hh"
        frequency = "ff" if self._float_frequency else "hh"
        analog = "f" if self._float_analogs else "h"
        self._struct = struct.Struct(
            f">H{phasor * len(pmu.phasors)}{frequency}"
            f"{len(pmu.analogs)}{analog}{len(pmu.digitals)}H"
        )
        self.size_bytes = self._struct.size

    def encode(self, values: Values) -> bytes:
        """A value that does not fit its integer is sent as absent."""
        pmu = self._pmu
        numbers: list[float] = [values.stat.word]
        for polar, phasor in zip(values.phasors, pmu.phasors, strict=True):
            numbers += self._phasor_numbers(polar, phasor)
        numbers += self._frequency_numbers(values)
        return self._struct.pack(*numbers, *self._analog_numbers(values), *values.digitals)

    def overflows(self, values: Values) -> bool:
        """Whether a phasor, the frequency or ROCOF is known, but does not fit."""
        if not self._float_frequency:
            known = values.frequency_hz, values.rocof_hz_per_s
            if any(map(_lost, known, self._frequency_numbers(values))):
                return True
        return not self._float_phasors and any(
            _lost(polar[0], self._phasor_numbers(polar, phasor)[1])
            for polar, phasor in zip(values.phasors, self._pmu.phasors, strict=True)
        )

    def analogs_overflow(self, values: Values) -> bool:
        return not self._float_analogs and any(
            map(_lost, values.analogs, self._analog_numbers(values))
        )

    def decode(self, body: bytes, offset: int = 0) -> Values:
        pmu, numbers = self._pmu, iter(self._struct.unpack_from(body, offset))
        stat = Stat.of(next(numbers))
        phasors = [self._phasor(next(numbers), next(numbers), each) for each in pmu.phasors]
        frequency_hz, rocof_hz_per_s = islice(numbers, 2)
        if not self._float_frequency:
            frequency_hz = pmu.nominal_frequency_hz + _present(frequency_hz) / _STEPS_PER_HZ
            rocof_hz_per_s = _present(rocof_hz_per_s) / _STEPS_PER_HZ_PER_S
        analogs = [
            (number if self._float_analogs else _present(number)) * (each.scale or 1) + each.offset
            for each, number in zip(pmu.analogs, numbers, strict=False)
        ]
        return Values(stat, phasors, frequency_hz, rocof_hz_per_s, analogs, [*numbers])

    def _phasor_numbers(self, polar: Polar, phasor: Phasor) -> tuple[float, float]:
        first, second = polar[0] / phasor.scale, polar[1] + phasor.offset_rad
        if not self._polar:
            first, second = first * math.cos(second), first * math.sin(second)
        if self._float_phasors:
            return first, second
        if self._polar:
            # Every magnitude is legal, so the angle carries the mark.
            fits = first < _MOST_UNSIGNED + 0.5 and math.isfinite(second)
            steps = math.remainder(second, math.tau) * _STEPS_PER_RAD
            return (round(first), round(steps)) if fits else (0, ABSENT)
        pair = _integer(first), _integer(second)
        return (ABSENT, ABSENT) if ABSENT in pair else pair

    def _frequency_numbers(self, values: Values) -> tuple[float, float]:
        if self._float_frequency:
            return values.frequency_hz, values.rocof_hz_per_s
        offset_hz = values.frequency_hz - self._pmu.nominal_frequency_hz
        rocof_steps = values.rocof_hz_per_s * _STEPS_PER_HZ_PER_S
        return _integer(offset_hz * _STEPS_PER_HZ), _integer(rocof_steps)

    def _analog_numbers(self, values: Values) -> Sequence[float]:
        numbers = [
            (value - each.offset) / (each.scale or 1)
            for value, each in zip(values.analogs, self._pmu.analogs, strict=True)
        ]
        return numbers if self._float_analogs else [*map(_integer, numbers)]

    def _phasor(self, first: float, second: float, phasor: Phasor) -> Polar:
        if not self._float_phasors:
            first, second = _present(first), _present(second)
            second /= _STEPS_PER_RAD if self._polar else 1
        if not math.isfinite((first + second) * phasor.scale + phasor.offset_rad):
            return math.nan, math.nan
        magnitude, angle_rad = (first, second) if self._polar else cmath.polar(first + 1j * second)
        magnitude *= phasor.scale
        angle_rad += math.pi * (magnitude < 0) - phasor.offset_rad
        if abs(angle_rad) > _HALF_TURN_RAD:
            angle_rad = math.remainder(angle_rad, math.tau)
        return abs(magnitude), angle_rad


def _integer(value: float) -> int:
    return round(value) if abs(value) < _MOST_SIGNED + 0.5 else ABSENT


def _present(number: float) -> float:
    return math.nan if number == ABSENT else number


def _lost(value: float, number: float) -> bool:
    return number == ABSENT and not math.isnan(value)
