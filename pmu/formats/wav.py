"""WAV files. Whole-number samples are given as counts, and floating-point ones as they are."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import soundfile

from pmu.core.arrays import Floats
from pmu.core.errors import InputError
from pmu.formats.stretches import Stretch
from pmu.formats.waveform import (
    NO_HINTS,
    Analog,
    Hints,
    Progress,
    WaveformFile,
    rows_at_once,
    unwatched,
)

_MARKS = (b"RIFF", b"RIFX", b"RF64")
_BITS = {"PCM_U8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32, "FLOAT": 0, "DOUBLE": 0}
_SLOWEST_HZ = 40


class Wav(WaveformFile):
    def __init__(self, path: Path, hints: Hints = NO_HINTS, progress: Progress = unwatched) -> None:
        super().__init__(path)
        with self._open() as file:
            if file.subtype not in _BITS:
                raise InputError(
                    f"{path}: compressed as {file.subtype_info}; expected PCM or floating point"
                )
            bits, count, row_count = _BITS[file.subtype], file.channels, file.frames
            rate_hz = hints.sample_rate_hz or float(file.samplerate)
            if re.search(r"(?m)^data : \d+ \(should be", file.extra_info):
                self.notes.append("The file does not have the length that its header declares.")
        if not row_count:
            raise InputError(f"{path}: holds no samples")
        self.stretches = [Stretch(0, row_count, 0.0, rate_hz)]
        self._full_scale = 2.0 ** max(bits - 1, 0)
        limits = self._clipping_levels(count, progress) if bits else [math.inf] * count
        self.analogs = [
            Analog(name=f"ch{number}", unit="counts" * bool(bits), step=min(bits, 1), full_scale=at)
            for number, at in enumerate(limits, 1)
        ]
        self.notes += [
            f"{each.name} clips; what that spoils is flagged and left empty."
            for each in self.analogs
            if each.full_scale < math.inf
        ]

    def _chunks(self, columns: list[int]) -> Iterator[Floats]:
        with self._open() as file:
            while len(rows := file.read(rows_at_once(file.channels), always_2d=True)):
                with np.errstate(invalid="ignore"):
                    values = np.ascontiguousarray(rows.T[columns]) * self._full_scale
                yield values

    def _clipping_levels(self, count: int, progress: Progress) -> list[float]:
        """A normalised file touches full scale. One that clips stays longer than a peak can."""
        (whole,), top = self.stretches, self._full_scale - 1
        touch_rows = 2 + math.floor(
            math.acos(1 - 2 / top) * whole.rate_hz / (math.pi * _SLOWEST_HZ)
        )
        clips, done = np.zeros(count, bool), 0
        for chunk in self._chunks([*range(count)]):
            touches = np.cumsum(np.abs(chunk) >= top, axis=1)
            clips |= (touches[:, touch_rows:] - touches[:, :-touch_rows] == touch_rows).any(axis=1)
            progress("Reading", (done := done + chunk.shape[1]) / whole.row_count)
        return [top if clipped else math.inf for clipped in clips]

    @contextmanager
    def _open(self) -> Iterator[soundfile.SoundFile]:
        with self.path.open("rb", buffering=0) as raw:
            if raw.read(4) not in _MARKS:
                raise InputError(f"{self.path}: does not start as a WAV file does")
        try:
            with soundfile.SoundFile(bytes(self.path)) as file:
                yield file
        except soundfile.LibsndfileError as error:
            raise InputError(f"{self.path}: cut short or damaged: {error.error_string}") from None
