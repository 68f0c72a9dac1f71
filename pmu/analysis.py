"""Runs a recording through the pipeline and writes the results to a folder."""

import json
import math
from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec

from pmu import __version__
from pmu.channels import reference_rows
from pmu.errors import InputError
from pmu.formats.messages import FORMAT_VERSION, QUALITY_TOPICS, Messages
from pmu.formats.staging import staged
from pmu.formats.tables import DynamicsTable, PhasorTable
from pmu.formats.text import printable, read_small_file
from pmu.phasor.estimators import make_estimator
from pmu.pipeline import Pipeline
from pmu.plan import DEFAULT_ESTIMATOR, Plan
from pmu.quality.flicker import lamp_for
from pmu.quality.settings import QualitySettings
from pmu.records import Event, PhasorFrame
from pmu.sources.levels import with_declared_voltage
from pmu.sources.recording import Recording
from pmu.standard import PerformanceClass
from pmu.stream.block import Watcher

RESULT_FILES = ("phasors.csv", "spectrum.jsonl", "events.jsonl", "aggregates.jsonl", "summary.json")
DYNAMICS_FILE = "dynamics.csv"  # only from an estimator that has more to give than phasors
_MAX_SUMMARY_BYTES = 2**24


@dataclass
class Tally:
    frames: int = 0
    records: Counter[str] = field(default_factory=Counter)  # by topic
    events: Counter[str] = field(default_factory=Counter)  # by kind
    flagged: Counter[str] = field(default_factory=Counter)
    lowest_hz: float = math.inf
    highest_hz: float = -math.inf

    def count(self, frame: PhasorFrame) -> None:
        self.frames += 1
        self.flagged.update(frame.flags.labels)
        if not math.isnan(frame.frequency_hz):
            self.lowest_hz = min(self.lowest_hz, frame.frequency_hz)
            self.highest_hz = max(self.highest_hz, frame.frequency_hz)


def plan_for(
    recording: Recording,
    frame_rate: int | None,
    nominal_voltage_v: float | None,
    performance_class: PerformanceClass = "P",
    estimator: str = DEFAULT_ESTIMATOR,
    quality: QualitySettings | None = None,
    parameters: dict[str, Any] | None = None,
) -> Plan:
    nominal_hz = recording.nominal_frequency_hz
    reference = reference_rows(recording.channels, recording.reference)
    channels = with_declared_voltage(recording.channels, reference, nominal_voltage_v)
    method = (performance_class, estimator, quality or QualitySettings(), parameters or {})
    return Plan(channels, nominal_hz, frame_rate or nominal_hz, reference, *method)


def analyze(
    recording: Recording, plan: Plan, folder: Path, overwrite: bool, watch: Watcher
) -> dict[str, Any]:
    """Write the results and return the summary."""
    estimator = make_estimator(plan, recording.sample_rate_hz)
    extras = (estimator.has_derivatives, estimator.highest_harmonic)
    names = [*RESULT_FILES] if extras == (False, 1) else [*RESULT_FILES, DYNAMICS_FILE]
    outdated = DYNAMICS_FILE not in names and _has_dynamics(folder)
    pipeline, messages, tally = Pipeline(plan), Messages(plan), Tally()
    with (
        staged([folder / name for name in names], overwrite) as drafts,
        ExitStack() as stack,
    ):
        phasor_draft, *quality_drafts, summary_draft = drafts[: len(RESULT_FILES)]
        phasor_file = stack.enter_context(phasor_draft.open("w", encoding="utf-8", newline=""))
        table = PhasorTable(phasor_file, plan.phasor_names)
        dynamics = None
        if DYNAMICS_FILE in names:
            file = stack.enter_context(drafts[-1].open("w", encoding="utf-8", newline=""))
            dynamics = DynamicsTable(file, [channel.name for channel in plan.channels], *extras)
        files = {
            topic: stack.enter_context(draft.open("wb"))
            for topic, draft in zip(QUALITY_TOPICS, quality_drafts, strict=True)
        }
        for record in pipeline.run(watch(recording.blocks())):
            if isinstance(record, PhasorFrame):
                frequency = (record.frequency_hz, record.rocof_hz_per_s)
                table.write(record.time_ns, *frequency, record.phasors, record.flags)
                if dynamics:
                    dynamics.write(record)
                tally.count(record)
            else:
                topic, message = messages.quality(record)
                files[topic].write(message + b"\n")
                tally.records[topic] += 1
                tally.events.update([record.kind] if isinstance(record, Event) else [])
        if not tally.frames:
            remedy = "--class P or a higher" if plan.performance_class == "M" else "a higher"
            if plan.estimator != DEFAULT_ESTIMATOR:
                remedy = f"another --estimator, {remedy}"
            raise InputError(
                f"{recording.path}: too short: no frame at {plan.frame_rate} frames/s has its "
                f"whole window inside the record; {remedy} --rate may give one"
            )
        summary = _summary(recording, plan, tally) | {"files": names}
        summary_draft.write_text(json.dumps(summary, indent=2, ensure_ascii=False) + "\n", "utf-8")
    if outdated:  # it would pass for this run's
        (folder / DYNAMICS_FILE).unlink(missing_ok=True)
    return summary


def _has_dynamics(folder: Path) -> bool:
    """Whether the results that are there now include that file."""
    try:
        summary = read_small_file(folder / "summary.json", _MAX_SUMMARY_BYTES)
        return DYNAMICS_FILE in json.loads(summary)["files"]
    except (OSError, InputError, ValueError, LookupError, TypeError):
        return False


def _summary(recording: Recording, plan: Plan, tally: Tally) -> dict[str, Any]:
    names = [channel.name for channel in plan.channels]
    wiring = plan.wiring
    measured = tally.lowest_hz <= tally.highest_hz
    return {
        "version": FORMAT_VERSION,
        "pmu_version": __version__,
        "recording": printable(recording.path.name),
        "station": recording.station,
        "sample_rate": recording.sample_rate_hz,
        "nominal_frequency": plan.nominal_frequency_hz,
        "frame_rate": plan.frame_rate,
        "class": plan.performance_class,
        "estimator": plan.estimator,
        "parameters": plan.parameters,
        "pps": recording.pulse_time and recording.pulse_time.summary,
        "channels": {channel.name: channel.kind for channel in plan.channels},
        "sets": {part.sequence_names[0]: [names[row] for row in part.rows] for part in plan.sets},
        "reference": [names[row] for row in plan.reference],
        "dead_level": plan.dead_level_rms,
        "passed_over": [{"name": name, "reason": why} for name, why in recording.passed_over],
        "frames": tally.frames,
        "flagged_frames": dict(tally.flagged),
        "frequency_range": [tally.lowest_hz, tally.highest_hz] if measured else None,
        "spectrum_reports": tally.records["spectrum"],
        "supplies": [_supply(recording, plan, rows) for rows in wiring.supplies],
        "groups": {group.name: [names[row] for row in group.rows] for group in wiring.groups},
        "loads": {load.name: load.voltage.name for load in wiring.loads},
        "power_quality": msgspec.to_builtins(plan.quality),
        "events": dict(tally.events),
        "aggregates": tally.records["aggregate"],
        "notes": recording.notes,
    }


def _supply(recording: Recording, plan: Plan, rows: tuple[int, ...]) -> dict[str, Any]:
    return {
        "channels": [plan.channels[row].name for row in rows],
        "nominal": plan.channels[rows[0]].nominal_rms,
        "recorded": recording.channels[rows[0]].nominal_rms,
        "lamp": lamp_for(plan, rows[0]),
    }
