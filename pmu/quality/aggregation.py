"""The 150/180-cycle, 10-minute and 2-hour values of IEC 61000-4-30."""

import math
from collections.abc import Mapping
from dataclasses import fields
from operator import attrgetter

import numpy as np

from pmu._kernels.spectrum import accumulate
from pmu.core.arrays import Floats
from pmu.core.records import NO_FLAGS, Aggregate, Flag, Interval, SpectrumReport, Values
from pmu.core.utc import NS_PER_S, TimeQuality, worse
from pmu.quality.flicker import Classifier
from pmu.quality.windows import TEN_MINUTES_NS, Window

_SHORT_WINDOWS = 15
_TWO_HOURS_NS = 12 * TEN_MINUTES_NS
_TEN_MINUTES_S = TEN_MINUTES_NS / NS_PER_S
_MAX_MISSING_S = 0.5  # a record that just spans the interval loses part of a window at each end
_MIN_PST_COVERAGE = 0.95
_SIGNED = ("dc", "power")  # these are means; the rest are root mean squares
_NAMES = [field.name for field in fields(Values)]
_ARRAYS = attrgetter(*_NAMES)


class _Sum:
    """Of windows or shorter intervals. A value that one lacks is taken from the others."""

    def __init__(self) -> None:
        self.end_ns = 0
        self.count = 0
        self.duration_s = 0.0
        self.flags = NO_FLAGS
        self._quality: TimeQuality | None = None

    def add(self, part: "_Part", weight: float = 1.0) -> None:
        if not self.count:
            self._totals, self._weights = np.zeros((2, len(part.terms)))
            sizes = [getattr(part.values, name).size for name in _NAMES]
            self._squares = np.repeat([False, *(n not in _SIGNED for n in _NAMES)], [1, *sizes])
            self._pinst = part.pinst
        if len(part.terms) != len(self._totals):
            raise ValueError(f"expected {len(self._totals)} values, got {len(part.terms)}")
        accumulate(part.terms, self._squares, weight, self._totals, self._weights)
        self._pinst = np.fmax(self._pinst, part.pinst)
        self._latest = part
        self._quality = worse(self._quality, part.quality)
        self.count += 1
        self.duration_s += part.duration_s
        if part.flags:
            self.flags |= part.flags

    def result(self, interval: Interval, coverage: float, **flicker: Floats) -> Aggregate:
        means = self._totals / np.where(self._weights > 0, self._weights, np.nan)
        values, first = {}, 1
        for name in _NAMES:
            like = getattr(self._latest.values, name)
            mean = means[first : first + like.size].reshape(like.shape)
            values[name], first = mean if name in _SIGNED else np.sqrt(mean), first + like.size
        return Aggregate(
            interval,
            self.end_ns,
            min(coverage, 1.0),
            self.flags,
            self._quality or self._latest.quality,
            float(means[0]),
            Values(**values),
            self._latest.energy,
            {"pinst": self._pinst, **flicker},
        )


class _Part:
    """One window or interval, laid out flat for adding up."""

    def __init__(self, source: SpectrumReport | Aggregate, duration_s: float) -> None:
        assert source.values is not None
        self.values, self.energy, self.quality = source.values, source.energy, source.time_quality
        self.duration_s = duration_s
        self.flags = source.flags and source.flags & ~Flag.NON_STATIONARY
        self.pinst = source.flicker["pinst"] if isinstance(source, Aggregate) else source.pinst
        self.terms = np.concatenate(([source.frequency_hz], *_ARRAYS(self.values)), axis=None)


class Aggregator:
    def __init__(self, channel_count: int) -> None:
        self._channel_count = channel_count
        self._short: list[_Sum] = []  # two at once just after a tick
        self._ten_minutes, self._two_hours = _Sum(), _Sum()
        self._classifiers: dict[int, Classifier] = {}
        self._psts: list[Floats] = []

    def add(
        self, window: Window, report: SpectrumReport, pinst: Mapping[int, Floats], step_s: float
    ) -> list[Aggregate]:
        """Take a window and its Pinst, by channel and `step_s` apart. Give what that completes."""
        done, part = [], _Part(report, report.duration_s)
        if self._ten_minutes.end_ns != window.tick_ns:
            done += self._close_ten_minutes()
            self._ten_minutes.end_ns = window.tick_ns
        if not (self._short and self._ten_minutes.count):
            self._short.append(_Sum())
        for short in self._short:
            short.add(part)
            short.end_ns = window.end_ns
        if self._short[0].count == _SHORT_WINDOWS:
            done.append(self._short.pop(0).result("3s", 1.0))

        self._ten_minutes.add(part)
        for row, values in pinst.items():
            if row not in self._classifiers:
                self._classifiers[row] = Classifier()
            self._classifiers[row].add(values, step_s)
        return done + (self._close_ten_minutes() if window.last_before_tick else [])

    def interrupt(self, time_ns: int) -> list[Aggregate]:
        """The samples go on at that time, after a gap."""
        if self._ten_minutes.count and time_ns < self._ten_minutes.end_ns:
            self._ten_minutes.flags |= Flag.INCOMPLETE
        return self._close_short()

    def finish(self) -> list[Aggregate]:
        return self._close_short() + self._close_ten_minutes() + self._close_two_hours()

    def _close_short(self) -> list[Aggregate]:
        cut, self._short = self._short, []
        for short in cut:
            short.flags |= Flag.INCOMPLETE
        return [short.result("3s", short.count / _SHORT_WINDOWS) for short in cut]

    def _close_ten_minutes(self) -> list[Aggregate]:
        total, self._ten_minutes = self._ten_minutes, _Sum()
        classifiers, self._classifiers = self._classifiers, {}
        if not total.count:
            return []
        if total.duration_s < _TEN_MINUTES_S - _MAX_MISSING_S:
            total.flags |= Flag.INCOMPLETE
        pst = np.full(self._channel_count, math.nan)
        for row, classifier in classifiers.items():
            if classifier.duration_s >= _MIN_PST_COVERAGE * _TEN_MINUTES_S:
                pst[row] = classifier.pst()
        result = total.result("10min", total.duration_s / _TEN_MINUTES_S, pst=pst)

        end_ns = -(-total.end_ns // _TWO_HOURS_NS) * _TWO_HOURS_NS
        earlier = self._close_two_hours() if self._two_hours.end_ns != end_ns else []
        self._two_hours.end_ns = end_ns
        self._two_hours.add(_Part(result, result.coverage * _TEN_MINUTES_S), result.coverage)
        self._psts.append(pst)
        return [*earlier, result, *(self._close_two_hours() if end_ns == total.end_ns else [])]

    def _close_two_hours(self) -> list[Aggregate]:
        total, self._two_hours = self._two_hours, _Sum()
        psts, self._psts = self._psts, []
        if not total.count:
            return []
        plt = np.mean(np.power(psts, 3), axis=0) ** (1 / 3)
        if total.count < _TWO_HOURS_NS // TEN_MINUTES_NS:
            total.flags |= Flag.INCOMPLETE
            plt[:] = math.nan
        return [total.result("2h", total.duration_s * NS_PER_S / _TWO_HOURS_NS, plt=plt)]
