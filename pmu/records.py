"""What the stages produce.

Magnitudes are RMS, in primary units. A phasor's angle is 0 for a nominal-frequency cosine that
peaks on the UTC second, and grows while the frequency is above nominal. Times are those of the
window's centre. NaN means unavailable, and every output turns it into its own empty value.
"""

from dataclasses import dataclass
from enum import IntFlag

from pmu.arrays import Complexes, Floats
from pmu.timebase.mapping import TimeQuality


class Flag(IntFlag):
    """Why a record is incomplete or doubtful. The bits are published: never renumber them."""

    MISSING = 1  # a channel lacks samples in the window
    CLIPPED = 2  # a channel reached full scale
    NO_SIGNAL = 4  # the reference is dead
    OUT_OF_RANGE = 8  # the reference is live, but has no fundamental in the tracking range
    TRANSIENT = 16  # the reference jumped inside the window

    @property
    def labels(self) -> list[str]:
        return [str(flag.name).lower() for flag in self]


NO_FLAGS = Flag(0)


@dataclass(frozen=True, slots=True)
class PhasorFrame:
    number: int  # frames since 1970, so that a skipped one shows
    time_ns: int
    frequency_hz: float
    rocof_hz_per_s: float
    phasors: Complexes  # in the order of `Plan.phasor_names`
    flags: Flag
    time_quality: TimeQuality


@dataclass(frozen=True, slots=True)
class SpectrumReport:
    time_ns: int
    duration_s: float
    frequency_hz: float
    rms: Floats  # by channel
    thd_percent: Floats  # by channel
    harmonics: Floats  # by channel and order, 0 to 50
    interharmonics: Floats  # by channel and the order below, 0 to 49
    flags: Flag
    time_quality: TimeQuality
