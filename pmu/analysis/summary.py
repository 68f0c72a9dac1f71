"""What `summary.json` holds."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import msgspec

from pmu import __version__
from pmu.core.plan import Plan
from pmu.core.records import PhasorFrame
from pmu.core.utc import NS_PER_S
from pmu.formats.messages import FORMAT_VERSION
from pmu.formats.text import printable
from pmu.quality.flicker import lamp_for
from pmu.sources.recording import Recording


@dataclass
class Tally:
    frames: int = 0
    records: Counter[str] = field(default_factory=Counter)  # by topic
    events: Counter[str] = field(default_factory=Counter)  # by kind
    flagged: Counter[str] = field(default_factory=Counter)
    lowest_hz: float = math.inf
    highest_hz: float = -math.inf

    def count(self, frames: list[PhasorFrame]) -> None:
        self.frames += len(frames)
        for frame in frames:
            if frame.flags:
                self.flagged.update(frame.flags.labels)
            if frame.frequency_hz < self.lowest_hz:
                self.lowest_hz = frame.frequency_hz
            if frame.frequency_hz > self.highest_hz:
                self.highest_hz = frame.frequency_hz


def summarise(recording: Recording, plan: Plan, tally: Tally) -> dict[str, Any]:
    names = [channel.name for channel in plan.channels]
    wiring = plan.wiring
    measured = tally.lowest_hz <= tally.highest_hz
    return {
        "version": FORMAT_VERSION,
        "pmu_version": __version__,
        "recording": printable(recording.path.name),
        "station": recording.station,
        "start": recording.start_ns / NS_PER_S,
        "duration": recording.duration_s,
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
