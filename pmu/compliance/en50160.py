"""The limits of EN 50160:2010, for an interconnected grid."""

from collections.abc import Iterator
from functools import partial

from pmu.compliance.limits import En50160Limits, Limits
from pmu.compliance.rule import Rule
from pmu.compliance.subjects import Subject

NAME = "EN 50160"
LOW_VOLTAGE_V, MEDIUM_VOLTAGE_V = 1000, 36_000

_HIGHEST_IN_THD = 40
_HARMONICS_PERCENT = dict.fromkeys([*range(6, 25, 2), 15, 21], 0.5)
_HARMONICS_PERCENT |= dict.fromkeys([9, 19, 23, 25], 1.5)
_HARMONICS_PERCENT |= {2: 2, 3: 5, 4: 1, 5: 6, 7: 5, 11: 3.5, 13: 3, 17: 2}

_rule = partial(Rule, standard=NAME)


def rules(subject: Subject, limits: Limits) -> Iterator[Rule]:
    if subject.kind == "frequency":
        yield from _frequency(limits.en50160)
    elif subject.kind == "voltage":
        yield from _magnitude(subject, limits.en50160)
        yield from _waveform(subject, limits.en50160)


def _frequency(own: En50160Limits) -> Iterator[Rule]:
    rule = partial(_rule, quantity="frequency", interval="10s", window="period")
    band, share = own.frequency_percent, own.frequency_share_percent
    low, high = band or (-1, 1)
    yield rule(share_percent=share or 99.5, low=low, high=high, overridden=bool(band or share))
    low, high = (band := own.frequency_always_percent) or (-6, 4)
    yield rule(share_percent=100, low=low, high=high, overridden=bool(band))


def _magnitude(subject: Subject, own: En50160Limits) -> Iterator[Rule]:
    lack = None if all(subject.bases) else "the nominal voltage is not configured"
    rule = partial(_rule, quantity="voltage", lack=lack)
    band, share = own.voltage_percent, own.voltage_share_percent
    low, high = band or (-10, 10)
    usually = partial(rule, overridden=bool(band or share))
    if low_voltage := subject.bus_v <= LOW_VOLTAGE_V:
        yield usually(share_percent=share or 95, low=low, high=high)
    else:  # each side has its own share
        yield usually(share_percent=share or 99, low=low, high=None)
        yield usually(share_percent=share or 99, high=high)
    low, high = (band := own.voltage_always_percent) or (-15, 10 if low_voltage else 15)
    yield rule(share_percent=100, low=low, high=high, overridden=bool(band))


def _waveform(subject: Subject, own: En50160Limits) -> Iterator[Rule]:
    def rule(usual: float | None, given: float | None) -> "partial[Rule]":
        share, overridden = own.share_percent or 95, bool(given or own.share_percent)
        return partial(_rule, share_percent=share, high=given or usual, overridden=overridden)

    yield rule(1, own.plt)(quantity="plt", interval="2h")
    if subject.group:
        yield rule(2, own.unbalance_percent)(quantity="unbalance")
    yield rule(8, own.thd_percent)(quantity="thd", order=_HIGHEST_IN_THD)
    for order in sorted({*_HARMONICS_PERCENT, *map(int, own.harmonics_percent)}):
        limits = _HARMONICS_PERCENT.get(order), own.harmonics_percent.get(str(order))
        yield rule(*limits)(quantity="harmonic", order=order)
