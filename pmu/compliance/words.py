"""An assessment in words and cells, for the page and the terminal; and as JSON."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from pmu.compliance.assessment import Assessment, Finding
from pmu.compliance.rule import Rule
from pmu.core.utc import DAY_NS, NS_PER_S
from pmu.formats.moments import utc_text
from pmu.formats.text import listed

HEADINGS = ("Quantity", "Statistic", "Limit", "Value", "Worst in", "Within", "Coverage", "Verdict")
WARNINGS = {
    "simulated": "The signal is SIMULATED. This report says nothing of a real supply.",
    "replayed": "The signal is a REPLAY. This report says nothing of the period that it names.",
}

_QUANTITIES = {"plt": "Flicker Plt", "thd": "THD to order {}", "tdd": "TDD", "harmonic": "Order {}"}
_INTERVALS = {"3s": "3 s", "10s": "10 s", "10min": "10 min", "2h": "2 h"}


def facts(assessment: Assessment) -> list[tuple[str, str]]:
    start_ns, end_ns = assessment.span_ns
    described, days = assessment.described, (end_ns - start_ns) / DAY_NS
    period = f"{utc_text(start_ns, 0)} to {utc_text(end_ns, 0)}: {days:.4g} day{'s' * (days != 1)}"
    return [
        ("Period", period),
        ("Source", f"{described.source}, nominal {described.nominal_frequency_hz} Hz"),
        *(("Note", note) for note in assessment.notes),
    ]


def quantity_name(rule: Rule) -> str:
    return _QUANTITIES.get(rule.quantity, rule.quantity.capitalize()).format(rule.order)


def statistic(rule: Rule) -> str:
    window = "" if rule.window == "period" else f"/{rule.window}"
    return f"{rule.share_percent:g} %{window}, {_INTERVALS[rule.interval]}"


def limit(rule: Rule) -> str:
    if rule.low is None or rule.high is None:
        sign = "≤" if rule.low is None else "≥"
        text = f"{sign} {rule.low or rule.high:{'+' * (rule.quantity == 'voltage')}g}"
    else:
        text = f"±{rule.high:g}" if rule.low == -rule.high else f"{rule.low:g}/{rule.high:+g}"
    return text + _unit(rule) + " *" * rule.overridden


def value(finding: Finding) -> str:
    rule, outcome = finding.rule, finding.worst[1]
    if math.isnan(outcome.value):
        return "-"
    sign = "+" * (rule.quantity in ("frequency", "voltage"))
    # Rounding must not make a value that fails look as if it were on its limit.
    decimals = 5 if abs(outcome.load - 1) < 0.01 else 3 if rule.quantity == "frequency" else 2
    return f"{outcome.value:{sign}.{decimals}f}{_unit(rule)}"


def share(percent: float) -> str:
    """Rounded down, so that 100 means all."""
    return "-" if math.isnan(percent) else f"{math.floor(round(100 * percent, 6)) / 100:g} %"


def sections(assessment: Assessment) -> dict[tuple[str, str], list[Finding]]:
    """By standard, and by the names of the channels."""
    found = defaultdict(list)
    for each in assessment.findings:
        found[each.rule.standard, ", ".join(each.subject.names)].append(each)
    return found


def summary_rows(findings: Iterable[Finding]) -> list[list[str]]:
    """Under `HEADINGS`. Of the harmonics, each statistic shows only its worst order."""
    groups: dict[object, list[Finding]] = defaultdict(list)
    for each in findings:
        groups[statistic(each.rule) if each.rule.quantity == "harmonic" else id(each)].append(each)
    rows = []
    for group in groups.values():
        finding = max(group, key=lambda each: each.worst[1].rank)
        rule, (name, outcome) = finding.rule, finding.worst
        known = not math.isnan(outcome.value)
        title = quantity_name(rule)
        if rule.quantity == "harmonic":
            title = f"Harmonics: worst, {rule.order}" if known else "Harmonics"
        shares = map(share, (outcome.within_percent, outcome.coverage_percent))
        head = [title, statistic(rule), limit(rule), value(finding)]
        rows.append([*head, name if known and finding.subject.channels else "", *shares])
        rows[-1].append(outcome.verdict)
    return rows


def reasons(findings: Iterable[Finding]) -> list[str]:
    """Why there is not enough data, and when each failure was."""
    lacking: dict[str, dict[str, None]] = defaultdict(dict)
    failed: dict[str, dict[str, None]] = defaultdict(dict)
    for each in findings:
        outcome, name = each.worst[1], quantity_name(each.rule)
        if outcome.reason:
            plain = "Harmonics" if each.rule.quantity == "harmonic" else name
            lacking[outcome.reason][f"{plain} ({_INTERVALS[each.rule.interval]})"] = None
        elif outcome.verdict == "fail":
            failed[f"{each.rule.window} from {utc_text(outcome.span.start_ns, 0)}"][name] = None
    return [f"Fails in the {when}: {listed([*names])}." for when, names in failed.items()] + [
        f"No verdict on {listed([*names])}: {reason}." for reason, names in lacking.items()
    ]


def fields(assessment: Assessment) -> dict[str, Any]:
    start_ns, end_ns = assessment.span_ns
    return {
        "station": assessment.described.station,
        "origin": assessment.described.origin,
        "start": start_ns / NS_PER_S,
        "end": end_ns / NS_PER_S,
        "verdict": assessment.verdict,
        "standards": assessment.verdicts,
        "notes": assessment.notes,
        "limits": [*map(_finding_fields, assessment.findings)],
    }


def _finding_fields(finding: Finding) -> dict[str, Any]:
    rule = finding.rule
    named = ("standard", "quantity", "order", "interval", "window", "low", "high", "overridden")
    return {name: getattr(rule, name) for name in named} | {
        "kind": finding.subject.kind,
        "percentile": rule.share_percent,
        "verdict": finding.verdict,
        "channels": {
            name: {
                "verdict": outcome.verdict,
                "reason": outcome.reason,
                "value": outcome.value,
                "within": outcome.within_percent,
                "coverage": outcome.coverage_percent,
                "valid": outcome.valid_percent,
                "start": outcome.span.start_ns / NS_PER_S,
            }
            for name, outcome in finding.outcomes.items()
        },
    }


def _unit(rule: Rule) -> str:
    return "" if rule.quantity == "plt" else " %"
