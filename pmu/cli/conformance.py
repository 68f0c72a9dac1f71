"""`pmu conformance`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pmu.channels import Channel
from pmu.cli.common import (
    ClassName,
    EstimatorName,
    Force,
    FrameRate,
    check_class,
    check_nominal_frequency,
    check_range,
    progress_bar,
)
from pmu.plan import DEFAULT_ESTIMATOR, MAX_FRAME_RATE

if TYPE_CHECKING:
    from pmu.conformance.results import Outcome
    from pmu.conformance.signals import Signals

RESULT_FILES = ("conformance.json", "conformance.html")
_ROW = "{:24}{:14}{:>14}{:>12}{:>13}  {}"


def conformance(
    performance_class: ClassName = "P",
    rate: FrameRate = None,
    nominal_frequency: Annotated[
        float | None,
        typer.Option(
            metavar="HZ", help="50 or 60. [default: 60, or 50 for 25, 50 or 100 frames/s]"
        ),
    ] = None,
    estimator: EstimatorName = DEFAULT_ESTIMATOR,
    sample_rate: Annotated[
        float,
        typer.Option(
            metavar="HZ", show_default=False, help="Samples a second. [default: 50,000/3]"
        ),
    ] = 50_000 / 3,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A folder for the JSON and HTML reports.")
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Only a few points of each test.")] = False,
    force: Force = False,
) -> None:
    """Run the test suite of IEC/IEEE 60255-118-1 on an estimator. Exits with 1 if it fails."""
    from pmu.conformance import page, report
    from pmu.conformance.bench import Subject
    from pmu.conformance.limits import FRAME_RATES, SLOWEST_RATE
    from pmu.conformance.results import failures
    from pmu.conformance.signals import Signals
    from pmu.formats.staging import staged
    from pmu.phasor.estimators import check_estimator
    from pmu.stream.block import MAX_SAMPLE_RATE_HZ, MIN_SAMPLE_RATE_HZ

    check_range("--rate", rate, SLOWEST_RATE, MAX_FRAME_RATE)
    check_range("--sample-rate", sample_rate, MIN_SAMPLE_RATE_HZ, MAX_SAMPLE_RATE_HZ)
    only_for_50_hz = rate in FRAME_RATES[50] and rate not in FRAME_RATES[60]
    nominal_hz = check_nominal_frequency(nominal_frequency) or (50 if only_for_50_hz else 60)
    chosen_class = check_class(performance_class)
    subject = Subject(estimator, chosen_class, nominal_hz, rate or nominal_hz, sample_rate)
    check_estimator(subject.plan((Channel(name="V", kind="voltage"),)), sample_rate, "--estimator")
    signals = Signals(subject, quick)

    with staged([out / name for name in RESULT_FILES] if out else [], force) as drafts:
        print(f"{report.title(signals)}\n{report.SCOPE}", flush=True)
        outcomes = _run(signals)
        if drafts:
            drafts[0].write_bytes(report.as_json(signals, outcomes))
            drafts[1].write_text(page.as_html(signals, outcomes), "utf-8")
    print(f"\n{report.verdict(signals, outcomes)}")
    names = " and ".join(RESULT_FILES)
    print(f"Wrote {names} in {out}" if out else f"Add --out DIR to get {names}.")
    raise typer.Exit(1 if failures(outcomes) else 0)


def _run(signals: "Signals") -> Sequence["Outcome"]:
    """Print each test as it ends, so that a log shows progress too."""
    from pmu.conformance import report
    from pmu.conformance.bench import measure
    from pmu.conformance.field import field_tests
    from pmu.conformance.required import required_tests

    tests = [*required_tests(signals), *field_tests(signals)]
    outcomes: list[Outcome] = []
    print(f"\n{_ROW.format(*report.HEADINGS)}")
    for number, test in enumerate(tests, 1):
        if outcomes and outcomes[-1][0].required and not test.required:
            print("\nBeyond the standard, with no limits")
        traces = []
        with progress_bar(f"{number}/{len(tests)} {test.name}", len(test.cases)) as advance:
            for case in test.cases:
                traces.append(measure(signals.subject, case))
                advance(1)
        outcomes.append((test, test.judge(traces)))
        for cells in report.rows(outcomes[-1]):
            print(_ROW.format(*cells).rstrip(), flush=True)
    return outcomes
