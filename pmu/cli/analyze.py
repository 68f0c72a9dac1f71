"""`pmu analyze`."""

import textwrap
from collections import defaultdict
from pathlib import Path
from typing import Annotated, Any, cast, get_args

import typer

from pmu.cli.common import (
    ESTIMATOR_HELP,
    ClassName,
    Force,
    FrameRate,
    check_choice,
    check_class,
    check_nominal_frequency,
    check_range,
    load_config,
    progress,
)
from pmu.errors import InputError
from pmu.plan import DEFAULT_ESTIMATOR, MAX_FRAME_RATE


def analyze(
    recording: Annotated[Path, typer.Argument(help="A COMTRADE .cfg, .dat or .cff file.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")],
    rate: FrameRate = None,
    nominal_frequency: Annotated[
        float | None, typer.Option(metavar="HZ", help="50 or 60. [default: the file's]")
    ] = None,
    nominal_voltage: Annotated[
        float | None,
        typer.Option(
            metavar="V",
            help="Primary, phase to neutral. Events are measured against it, and it picks the "
            "flicker lamp. [default: the level at the start]",
        ),
    ] = None,
    performance_class: ClassName = "P",
    estimator: Annotated[
        str, typer.Option(metavar="NAME", help=ESTIMATOR_HELP)
    ] = DEFAULT_ESTIMATOR,
    encoding: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The code page of the names. [default: a guess]"),
    ] = None,
    config: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="A configuration file, for [power_quality] and [estimators]."
        ),
    ] = None,
    pps_channel: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Take time from the 1-PPS pulses on this channel."),
    ] = None,
    pps_edge: Annotated[
        str | None,
        typer.Option(
            metavar="EDGE", help="rising or falling. [default: that which starts a pulse]"
        ),
    ] = None,
    no_components: Annotated[
        bool, typer.Option("--no-components", help="Skip MUSIC, the slowest part.")
    ] = False,
    force: Force = False,
) -> None:
    """Measure a recording: phasors, harmonics, power, events and flicker."""
    from msgspec.structs import replace

    from pmu import analysis
    from pmu.phasor.estimators import check_estimator, check_name
    from pmu.sources.recording import Recording
    from pmu.timebase.sampling import Edge

    check_range("--rate", rate, 1, MAX_FRAME_RATE)
    nominal_hz = check_nominal_frequency(nominal_frequency)
    check_range("--nominal-voltage", nominal_voltage, 1e-3, 1e7)
    chosen_class = check_class(performance_class)
    check_choice("--pps-edge", pps_edge, get_args(Edge))
    if pps_edge and pps_channel is None:
        raise InputError("--pps-edge: has no effect without --pps-channel")

    tables = load_config(config)
    check_name(estimator, tables.estimators, "--estimator")
    quality = tables.power_quality
    quality = replace(quality, components=quality.components and not no_components)

    source = Recording(recording, nominal_hz, encoding, pps_channel, cast(Edge | None, pps_edge))
    method = (chosen_class, estimator, quality, tables.estimators.get(estimator))
    plan = analysis.plan_for(source, rate, nominal_voltage, *method)
    check_estimator(plan, source.sample_rate_hz, "--estimator")
    with progress("Analysing", source.sample_count) as watch:
        summary = analysis.analyze(source, plan, out, force, watch)
    wrote = f"{', '.join(summary['files'])} in {out}"
    for heading, text in [*_describe(summary), ("Wrote", wrote)]:
        print(textwrap.fill(text, 100, initial_indent=f"{heading:13}", subsequent_indent=" " * 13))


def _describe(summary: dict[str, Any]) -> list[tuple[str, str]]:
    rates = f"{summary['sample_rate']:.7g} S/s, nominal {summary['nominal_frequency']} Hz"
    lines = [("Recording", f"{summary['station'] or summary['recording']}: {rates}")]
    if pps := summary["pps"]:
        lines.append(("Time", _describe_pps(pps)))
    sets = summary["sets"] | {
        name: members
        for name, members in summary["groups"].items()
        if members not in summary["sets"].values()
    }
    lines += [(name, ", ".join(members)) for name, members in sets.items()]
    in_sets = {name for members in sets.values() for name in members}
    if lone := [name for name in summary["channels"] if name not in in_sets]:
        lines.append(("Single", ", ".join(lone)))

    passed_over = defaultdict(list)
    for channel in summary["passed_over"]:
        passed_over[channel["reason"]].append(channel["name"])
    lines += [("Passed over", f"{', '.join(names)} ({why})") for why, names in passed_over.items()]

    span = summary["frequency_range"]
    frequency = f"{span[0]:.4f} to {span[1]:.4f} Hz" if span else "none could be measured"
    lines.append(("Frequency", f"{frequency}, on {', '.join(summary['reference'])}"))
    if not span:
        lines.append(("", "Check --nominal-frequency and --nominal-voltage."))
    flagged = "".join(f", {count} {flag}" for flag, count in summary["flagged_frames"].items())
    lines.append(("Estimator", f"{summary['estimator']}, class {summary['class']}"))
    lines.append(("Frames", f"{summary['frames']} at {summary['frame_rate']} a second{flagged}"))
    lines.append(("Spectra", str(summary["spectrum_reports"])))
    lines += [("Supply", _describe_supply(supply)) for supply in summary["supplies"]]
    if loads := summary["loads"]:
        lines.append(("Power", ", ".join(f"{load} at {volts}" for load, volts in loads.items())))
    if summary["supplies"]:
        events = ", ".join(f"{count} {kind}" for kind, count in summary["events"].items())
        lines.append(("Events", events or "none"))
    return lines + [("Note", note) for note in summary["notes"]]


def _describe_pps(pps: dict[str, Any]) -> str:
    text = f"{pps['pulses']} {pps['edge']} edges on {pps['channel']}"
    text += f", {pps['missing']} missing, {pps['rejected']} rejected"
    text += f"; the file's time is off by {pps['file_time_error']:+.6f} s"
    error_ppm = pps["clock_error_ppm"]
    return text if error_ppm is None else f"{text}, its sample rate by {error_ppm:+.3f} ppm"


def _describe_supply(supply: dict[str, Any]) -> str:
    nominal_v, recorded_v = supply["nominal"], supply["recorded"]
    origin = "as recorded" if nominal_v == recorded_v else f"recorded at {recorded_v:.7g} V"
    names = ", ".join(supply["channels"])
    return f"{names}: nominal {nominal_v:.7g} V, {origin}; {supply['lamp']} V lamp"
