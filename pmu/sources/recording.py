"""A recording as a source: its voltages and currents, found unaided, in volts and amperes."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pmu.channels import NominalFrequency
from pmu.errors import InputError
from pmu.formats.comtrade.reader import Comtrade
from pmu.formats.comtrade.timeline import Stretch
from pmu.phasor.reference import CENTRE_CYCLES
from pmu.sources.naming import Label, parse_unit
from pmu.sources.regular import regular_blocks, row_blocks
from pmu.sources.selection import Candidate, best_reference, describe, waveforms
from pmu.sources.survey import survey
from pmu.stream.block import MAX_SAMPLE_RATE_HZ, MIN_SAMPLES_PER_CYCLE, Block
from pmu.timebase.recorded import RecordedTime
from pmu.timebase.sampling import Edge


class Recording:
    def __init__(
        self,
        path: Path,
        nominal_hz: NominalFrequency | None = None,
        encoding: str | None = None,
        pps_channel: str | None = None,
        pps_edge: Edge | None = None,
    ) -> None:
        self.path = path
        self._file = Comtrade(path, encoding)
        self.station = self._file.header.station
        self.notes = list(self._file.notes)
        self.nominal_frequency_hz = nominal_hz or self._declared_nominal()
        self._stretches = self._usable_stretches()
        self.sample_rate_hz = max(stretch.rate_hz for stretch in self._stretches)
        self.sample_count = sum(part.end_row - part.first_row for part in self._stretches)

        analogs = self._file.header.analogs
        parsed = {column: parse_unit(analog.unit) for column, analog in enumerate(analogs)}
        pps_column = None if pps_channel is None else self._file.column_named(pps_channel)
        self._units = {c: unit for c, unit in parsed.items() if unit and c != pps_column}
        kept = waveforms(self._candidates())
        self._columns = [candidate.column for candidate in kept]
        self.channels = describe(kept)
        self.reference = best_reference(self.channels, kept)
        self.passed_over = [  # each channel's name, and the reason
            (analog.name, "not an AC waveform" if parsed[column] else "not in volts or amperes")
            for column, analog in enumerate(analogs)
            if column not in (*self._columns, pps_column)
        ]
        self.pulse_time = None if pps_column is None else self._pulse_time(pps_column, pps_edge)

    def blocks(self) -> Iterator[Block]:
        blocks = regular_blocks(self._rows(self._columns))
        return self.pulse_time.retimed(blocks) if self.pulse_time else blocks

    def _pulse_time(self, column: int, edge: Edge | None) -> RecordedTime:
        analog = self._file.header.analogs[column]
        rows = row_blocks(self._file.values([column]), self._stretches, self._file.header.start_ns)
        try:
            timing = RecordedTime(
                analog.name, regular_blocks(rows), self.nominal_frequency_hz, analog.skew_s, edge
            )
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        self.notes += timing.notes
        return timing

    def _rows(self, columns: list[int]) -> Iterator[tuple[Stretch, Block]]:
        sizes = np.array([[self._units[column].size] for column in columns])
        chunks = (chunk * sizes for chunk in self._file.values(columns))
        return row_blocks(chunks, self._stretches, self._file.header.start_ns)

    def _declared_nominal(self) -> NominalFrequency:
        declared_hz = self._file.header.line_frequency_hz
        if abs(declared_hz - 55) >= 10 or declared_hz == 55:  # some write the measured frequency
            raise InputError(
                f"{self.path}: its line frequency is {declared_hz:g} Hz; "
                "give a nominal frequency of 50 or 60"
            )
        return 50 if declared_hz < 55 else 60

    def _usable_stretches(self) -> list[Stretch]:
        stretches = self._file.stretches
        lowest_hz = MIN_SAMPLES_PER_CYCLE * self.nominal_frequency_hz
        usable = [part for part in stretches if lowest_hz <= part.rate_hz <= MAX_SAMPLE_RATE_HZ]
        rates = sorted(
            {f"{p.rate_hz:.6g}" for p in stretches} - {f"{p.rate_hz:.6g}" for p in usable}
        )
        limits = f"waveforms need {lowest_hz} to {MAX_SAMPLE_RATE_HZ:,} S/s"
        if rates and not usable:
            raise InputError(f"{self.path}: sampled at {', '.join(rates[:3])} S/s; {limits}")
        if rates:
            self.notes.append(f"Rows at {', '.join(rates[:3])} S/s are passed over; {limits}.")
        if len(usable) > 1:
            self.notes.append(f"Gaps or changes of rate part the record into {len(usable)}.")
        longest_s = max((part.times_s[-1] - part.times_s[0] for part in usable), default=0)
        if longest_s * self.nominal_frequency_hz < CENTRE_CYCLES:
            raise InputError(
                f"{self.path}: too short: {longest_s * 1e3:.0f} ms without a gap, where a phasor "
                f"needs {CENTRE_CYCLES} cycles"
            )
        return usable

    def _candidates(self) -> list[Candidate]:
        if not self._units:
            raise InputError(f"{self.path}: no channel has volts or amperes as its unit")
        blocks = (block for _, block in self._rows(list(self._units)))
        characters = survey(blocks, len(self._units), self.nominal_frequency_hz)
        if not any(character.live for character in characters):
            problem = f"no AC signal near {self.nominal_frequency_hz} Hz"
            if not any(each.level_rms and not each.direct for each in characters):
                raise InputError(f"{self.path}: {problem}")
            self.notes.append(f"There is {problem}.")
        candidates = []
        for (column, unit), character in zip(self._units.items(), characters, strict=True):
            analog = self._file.header.analogs[column]
            label = Label(analog.name, analog.phase, unit.kind)
            candidates.append(Candidate(column, label, analog.skew_s, character))
        return candidates
