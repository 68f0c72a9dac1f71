"""The JSON records of ZeroMQ and of the `.jsonl` files."""

from collections import Counter
from typing import Any

import msgspec
import numpy as np

from pmu.plan import Plan
from pmu.records import PhasorFrame, SpectrumReport
from pmu.timebase.mapping import NS_PER_S, TimeQuality

FORMAT_VERSION = 1


class Messages:
    """Encodes records, and numbers those of each topic. NaN becomes `null`."""

    def __init__(self, plan: Plan, simulated: bool = False, replayed: bool = False) -> None:
        self._plan = plan
        self._origin = {"simulated": simulated, "replayed": replayed}
        self._sent: Counter[str] = Counter()

    def phasor(self, topic: str, frame: PhasorFrame, stream: dict[str, Any]) -> bytes:
        """`stream` holds the fields that say which stream the frame belongs to."""
        magnitudes = np.abs(frame.phasors).tolist()
        angles = np.angle(frame.phasors, deg=True).tolist()
        polar = zip(self._plan.phasor_names, magnitudes, angles, strict=True)
        channels = {name: {"mag": magnitude, "ang": angle} for name, magnitude, angle in polar}
        return self._measurement(
            topic, frame, rocof=frame.rocof_hz_per_s, channels=channels, **stream
        )

    def spectrum(self, report: SpectrumReport) -> bytes:
        channels = {
            channel.name: {
                "rms": float(report.rms[row]),
                "thd": float(report.thd_percent[row]),
                "harmonics": report.harmonics[row].tolist(),
                "interharmonics": report.interharmonics[row].tolist(),
            }
            for row, channel in enumerate(self._plan.channels)
        }
        return self._measurement("spectrum", report, duration=report.duration_s, channels=channels)

    def encode(self, topic: str, time_ns: int, quality: TimeQuality, **fields: Any) -> bytes:
        seq = self._sent[topic]
        self._sent[topic] += 1
        head = {"version": FORMAT_VERSION, "seq": seq, "time": time_ns / NS_PER_S}
        return msgspec.json.encode(
            head | {"time_ns": time_ns, "time_quality": quality} | self._origin | fields
        )

    def _measurement(
        self, topic: str, record: PhasorFrame | SpectrumReport, **fields: Any
    ) -> bytes:
        return self.encode(
            topic,
            record.time_ns,
            record.time_quality,
            flagged=bool(record.flags),
            flags=record.flags.labels,
            frequency=record.frequency_hz,
            **fields,
        )
