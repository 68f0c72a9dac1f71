"""What the standards ask of a measurement, as far as the estimators and the daemon need it."""

from typing import Literal

PerformanceClass = Literal["P", "M"]

TRACKING_RANGE = 0.18  # around nominal: IEC 61000-4-30's 15 %, and room to spare


def frequency_range_hz(performance_class: PerformanceClass, frame_rate: int) -> float:
    """How far from nominal the class must measure."""
    return 2.0 if performance_class == "P" else min(max(frame_rate / 5, 2.0), 5.0)


def latency_limit_s(performance_class: PerformanceClass, frame_rate: int) -> float:
    """From a frame's timestamp until it leaves."""
    return (2 if performance_class == "P" else 7) / frame_rate
