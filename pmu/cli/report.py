"""`pmu report`."""

import re
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pmu.cli.common import (
    Force,
    Json,
    as_json,
    check_choice,
    check_range,
    print_table,
    progress_line,
)
from pmu.cli.period import End, Last, Start, StateFolder, parse_period
from pmu.core.errors import InputError
from pmu.core.utc import DAY_NS
from pmu.formats.staging import check_target, write_files
from pmu.formats.text import printable

if TYPE_CHECKING:
    from pmu.compliance.assessment import Assessment
    from pmu.compliance.limits import Limits


def report(
    start: Start = None,
    end: End = None,
    last: Last = None,
    out: Annotated[
        Path | None, typer.Option(metavar="HTML", help="Write the printable report there.")
    ] = None,
    standard: Annotated[
        str | None, typer.Option(metavar="NAME", help="en50160 or ieee519. [default: both]")
    ] = None,
    short_circuit_ratio: Annotated[
        float | None, typer.Option(metavar="N", help="Isc/IL, for IEEE 519's current limits.")
    ] = None,
    demand_current: Annotated[
        float | None, typer.Option(metavar="A", help="IL. [default: the daemon's]")
    ] = None,
    limits: Annotated[
        Path | None, typer.Option(metavar="TOML", help="Limits in place of the standards'.")
    ] = None,
    channels: Annotated[
        list[str] | None,
        typer.Option(metavar="GLOB", help="Only their circuits; may be repeated. [default: all]"),
    ] = None,
    state: StateFolder = None,
    json: Json = False,
    force: Force = False,
) -> None:
    """Judge a period of the history by EN 50160 and IEEE 519: by default, the last week."""
    from pmu.compliance import words
    from pmu.compliance.assessment import MAX_DAYS, STANDARDS, WEEK_NS, assess
    from pmu.compliance.page import as_html
    from pmu.history.folder import folder_to_read
    from pmu.history.reader import History

    standard = standard and re.sub(r"[ _-]", "", standard.lower())
    check_choice("--standard", standard, STANDARDS)
    own = _limits(limits, short_circuit_ratio, demand_current)
    start_ns, end_ns = parse_period(start, end, last)
    end_ns = time.time_ns() if end_ns is None else end_ns
    if start_ns is not None and start_ns >= end_ns:
        raise InputError(f"--start: {start} is still to come")
    span_ns = (end_ns - WEEK_NS if start_ns is None else start_ns, end_ns)
    if span_ns[1] - span_ns[0] > MAX_DAYS * DAY_NS:
        raise InputError(f"the period is over the limit of {MAX_DAYS} days")
    if out:
        check_target(out, force)

    with History(folder_to_read(state)) as history, progress_line() as show:
        chosen = [standard] if standard else [*STANDARDS], channels or []
        found = assess(history, span_ns, own, *chosen, lambda share: show("Judging", share))
        if out:
            write_files([out], [as_html(history, found)], force)
    if json:
        print(as_json(words.fields(found)), end="")
    else:
        _print(found)
        print(
            printable(f"Wrote {out}") if out else "For plots and every order, add --out FILE.html"
        )
    if found.verdict != "pass":
        raise typer.Exit(1)


def _limits(path: Path | None, ratio: float | None, demand_a: float | None) -> "Limits":
    from msgspec.structs import replace

    from pmu.compliance.limits import Limits
    from pmu.formats import toml

    check_range("--short-circuit-ratio", ratio, 1, 1e6)
    check_range("--demand-current", demand_a, 1e-6, 1e7)
    limits = toml.load(path, Limits) if path else Limits()
    own = replace(
        limits.ieee519,
        short_circuit_ratio=ratio or limits.ieee519.short_circuit_ratio,
        demand_current_a=demand_a or limits.ieee519.demand_current_a,
    )
    return replace(limits, ieee519=own)


def _print(found: "Assessment") -> None:
    from pmu.compliance import words

    for name, text in [("Station", found.described.station), *words.facts(found)]:
        print(printable(f"{name:9}{text}"))
    for (standard, names), findings in words.sections(found).items():
        print_table((f"{standard}: {names}", *words.HEADINGS[1:]), words.summary_rows(findings))
        for reason in words.reasons(findings):
            print(reason)
    print()
    if warning := words.WARNINGS.get(found.described.origin):
        print(warning)
    for standard, verdict in found.verdicts.items():
        print(f"{standard}: {verdict}")
