"""Sets the values of one window against one rule."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from pmu.compliance.limits import Limits
from pmu.compliance.rule import Rule
from pmu.compliance.values import Values
from pmu.core.arrays import Bools, Floats

Verdict = Literal["pass", "not enough data", "fail"]
VERDICTS: tuple[Verdict, ...] = get_args(Verdict)  # the best first

_ROUNDING = 2e-6  # of single precision, so that a value on its limit is within it


@dataclass(frozen=True)
class Span:
    start_ns: int
    end_ns: int
    whole: bool  # False if the period ends before it does


@dataclass(frozen=True)
class Outcome:
    """For one channel. Shares are in percent."""

    verdict: Verdict
    reason: str | None  # why there is not enough data
    span: Span
    value: float  # at the rule's percentile; NaN with no values
    load: float  # that value over its limit
    within_percent: float  # of the valid values
    coverage_percent: float  # of the span's intervals: those measured, even if an event flags them
    valid_percent: float  # those that are judged

    @property
    def rank(self) -> tuple[float, ...]:
        """The worst is the highest."""
        lacking = -self.valid_percent if self.reason else 0
        load = -math.inf if math.isnan(self.load) else self.load
        return VERDICTS.index(self.verdict), load > 1 + _ROUNDING, lacking, load


def judge(rule: Rule, stored: Values, span: Span, limits: Limits) -> dict[str, Outcome]:
    by_member = zip(
        stored.members(rule.quantity), stored.of(rule.quantity, rule.order), strict=True
    )
    return {name: _outcome(rule, stored, values, span, limits) for name, values in by_member}


def _outcome(rule: Rule, stored: Values, values: Floats, span: Span, limits: Limits) -> Outcome:
    step_ns = stored.step_ns
    expected = span.end_ns // step_ns + -span.start_ns // step_ns

    def percent(chosen: Bools) -> float:
        """An interval counts once, even if time has stepped back over it."""
        slots = stored.times_ns[chosen] // step_ns
        return min(100, 100 * int(np.count_nonzero(np.diff(slots, prepend=-1))) / expected)

    known = ~np.isnan(values)
    coverage, valid, values = percent(known | stored.rightly_flagged), percent(known), values[known]
    loads = np.max([values / limit for limit in (rule.low, rule.high) if limit], axis=0)
    outside = int(np.count_nonzero(loads > 1 + _ROUNDING))
    value = load = within = math.nan
    if count := len(values):
        rank = count - 1 - _spare(rule, count)
        at = np.argpartition(loads, rank)[rank]
        value, load, within = float(values[at]), float(loads[at]), 100 * (1 - outside / count)

    reason = None
    if not span.whole:
        reason = f"the period is under a {'day' if rule.window == 'day' else 'week'}"
    elif coverage < limits.min_coverage_percent:
        reason = f"under {limits.min_coverage_percent:g} % was measured"
        if not count and not stored.flagged.all() and rule.order:
            reason = "the sample rate is too low for these orders"
    elif valid < limits.min_valid_percent:
        reason = f"under {limits.min_valid_percent:g} % is free of flags"
    # With too little data, it fails only if no values in the gaps could save it.
    failed = outside > _spare(rule, max(expected, count) if reason else count)
    reason = rule.lack or (rule.doubt if failed else reason)
    verdict: Verdict = "not enough data" if reason else "fail" if failed else "pass"
    return Outcome(verdict, reason, span, value, load, within, coverage, valid)


def _spare(rule: Rule, count: int) -> int:
    """How many of that many may be outside."""
    return math.floor(round(count * (100 - rule.share_percent) / 100, 6))
