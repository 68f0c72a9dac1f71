"""The ITIC (CBEMA) curve: the voltages that IT equipment should ride through, and for how long."""

import math
from collections.abc import Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np

from pmu.reporting.pages import BLUE, GREY, ORANGE, RED, Figure, figure

MAX_PLOTTED, MAX_LISTED = 1000, 100
HEADINGS = ("Duration (s)", "Extreme (%)", "ITIC")

# Seconds, and percent of nominal.
_UPPER = ((1 / 6000, 500), (1e-3, 200), (3e-3, 140), (3e-3, 120), (0.5, 120), (0.5, 110))
_LOWER = ((0.02, 0), (0.02, 70), (0.5, 70), (0.5, 80), (10, 80), (10, 90))
_COLOURS = {"dip": BLUE, "swell": ORANGE, "interruption": RED, "transient": "#8e44ad"}


class Point(NamedTuple):
    kind: str
    duration_s: float
    percent: float
    cut_short: bool  # by the record's start or end, so it lasted longer

    @classmethod
    def of(
        cls, kind: str, duration_s: float, extreme_v: float, nominal_v: float, cut_short: bool
    ) -> "Point":
        """A transient's extreme is a peak, and is set against the nominal peak."""
        base_v = nominal_v * math.sqrt(2 if kind == "transient" else 1)
        return cls(kind, duration_s, 100 * extreme_v / base_v, cut_short)

    @property
    def outside(self) -> bool:
        at = math.log(max(self.duration_s, 1e-9))
        low, high = (
            float(np.interp(at, [math.log(s) for s, _ in curve], [level for _, level in curve]))
            for curve in (_LOWER, _UPPER)
        )
        return not low <= self.percent <= high

    @property
    def cells(self) -> list[str]:
        """Under `HEADINGS`."""
        return [
            f"{'≥ ' * self.cut_short}{self.duration_s:.4g}",
            f"{self.percent:.1f}",
            self.verdict,
        ]

    @property
    def verdict(self) -> str:
        return "outside" if self.outside else "inside so far" if self.cut_short else "inside"

    @property
    def severity(self) -> float:
        """Those outside the curve come first, then those furthest from nominal."""
        return self.outside + math.atan(abs(self.percent / 100 - 1)) / 2


def caption(count: int, outside_count: int, most_listed: int = MAX_LISTED) -> str:
    text = f"Found: {count:,}. Outside the ITIC curve: {outside_count:,}."
    for most, where in ((MAX_PLOTTED, "plot"), (most_listed, "table")):
        text += f" The {where} has the worst {most:,}." * (count > most)
    return text


def plot(labelled: Sequence[tuple[Point, str]]) -> Figure:
    longest_s = max([100, *(2 * point.duration_s for point, _ in labelled)])
    traces: list[dict[str, Any]] = [
        {
            "x": [*(s for s, _ in curve), longest_s],
            "y": [*(level for _, level in curve), curve[-1][1]],
            "mode": "lines",
            "line": {"color": "#1c2430", "width": 1.5},
            "name": "ITIC",
            "showlegend": curve is _UPPER,
        }
        for curve in (_UPPER, _LOWER)
    ]
    for kind in sorted({point.kind for point, _ in labelled}):
        points, labels = zip(*(each for each in labelled if each[0].kind == kind), strict=True)
        traces.append(
            {
                "x": [max(point.duration_s, 1e-6) for point in points],
                "y": [point.percent for point in points],
                "text": [escape(label, quote=False) for label in labels],
                "mode": "markers",
                "marker": {"color": _COLOURS.get(kind, GREY), "size": 9, "opacity": 0.8},
                "name": kind,
            }
        )
    highest = max([240, *(1.05 * point.percent for point, _ in labelled)])
    xaxis = {"type": "log", "dtick": 1, "exponentformat": "none", "ticksuffix": " s"}
    layout = {"xaxis": xaxis, "yaxis": {"range": [-5, highest]}, "height": 420, "showlegend": True}
    return figure(traces, "Duration", "Voltage (% of nominal)", **layout)
