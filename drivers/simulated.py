"""A simulated 24-bit DAQ, started by the pulse of a simulated GPS, that plays a scenario."""

from dataclasses import replace
from typing import Annotated, ClassVar

import numpy as np
from msgspec import Meta

from pmu.arrays import Floats
from pmu.channels import Kind
from pmu.driver import Block, Context, InputError, SourceInfo, Table, TimeBase, TimeQuality
from pmu.synth.model import Signal
from pmu.synth.scenario import SampleRate, Scenario, Waveform, load_scenario
from pmu.timebase.clock import wait_for_samples
from pmu.timebase.mapping import NS_PER_S

_BITS = 24
_HALF_CODES = 1 << (_BITS - 1)
_BUFFER_S = 2  # samples left unread for longer are lost, as in a real device
_HEADROOM: dict[Kind, float] = {"voltage": 4, "current": 40}  # full scale over nominal RMS

FullScale = Annotated[float, Meta(ge=1e-6, le=1e12)]


class SimulatedSettings(Table, frozen=True, kw_only=True):
    scenario: str | None = None  # a steady, balanced supply if not given
    sample_rate_hz: SampleRate | None = None
    full_scale_v: FullScale | None = None
    full_scale_a: FullScale | None = None
    noise_lsb: Annotated[float, Meta(ge=0, le=1e6)] = 8.0
    gps_locked: bool = True


class SimulatedDaq:
    Settings: ClassVar[type[Table]] = SimulatedSettings

    def __init__(self, settings: SimulatedSettings, context: Context) -> None:
        scenario = _scenario(settings.scenario, context)
        self._clock = context.clock
        self._rate_hz = settings.sample_rate_hz or scenario.sample_rate_hz
        self._signal = Signal(scenario, self._rate_hz)
        self._noise_lsb = settings.noise_lsb
        self._random = np.random.default_rng(scenario.seed)
        self._quality = (
            TimeQuality(state="locked", source="simulated GPS", error_bound_ns=50)
            if settings.gps_locked
            else TimeQuality(state="unlocked", source="simulated GPS without a fix")
        )

        ranges = {"voltage": settings.full_scale_v, "current": settings.full_scale_a}
        inputs = tuple(
            replace(c, full_scale=ranges[c.kind] or _HEADROOM[c.kind] * (c.nominal_rms or 1))
            for c in self._signal.channels
        )
        self._lsb = np.array([[channel.full_scale / _HALF_CODES] for channel in inputs])
        # The highest code is one step short of the range, and must count as clipped too.
        inputs = tuple(replace(c, full_scale=c.full_scale * (1 - 2 / _HALF_CODES)) for c in inputs)
        self.info = SourceInfo(
            description=f"SIMULATED {_BITS}-bit DAQ and GPS, "
            f"scenario {settings.scenario or 'steady'}",
            inputs=inputs,
            sample_rate_hz=self._rate_hz,
            nominal_frequency_hz=scenario.nominal_frequency_hz,
            simulated=True,
        )

    def start(self) -> None:
        # The scenario's time 0 is the next pulse. Until then its opening steady state plays.
        now_ns = self._clock.now_ns()
        pulse_ns = -(-now_ns // NS_PER_S) * NS_PER_S
        self._timebase = TimeBase(pulse_ns, self._rate_hz, self._quality)
        self._index, _ = self._timebase.position(now_ns)

    def read(self, max_samples: int) -> Block:
        latest, _ = self._timebase.position(self._clock.now_ns())
        if latest - self._index > _BUFFER_S * self._rate_hz:
            self._index = latest
        # Convert before waiting, so that the work does not add to the latency.
        samples = self._convert(self._signal.samples(self._index, max_samples))
        count = wait_for_samples(self._clock, self._timebase, self._index, max_samples)
        block = Block(self._index, samples[:, :count], self._timebase)
        self._index += count
        return block

    def stop(self) -> None:
        pass

    def _convert(self, analog: Floats) -> Floats:
        codes = np.rint(self._random.normal(analog / self._lsb, self._noise_lsb))
        return np.asarray(np.clip(codes, -_HALF_CODES, _HALF_CODES - 1) * self._lsb)


def _scenario(name: str | None, context: Context) -> Scenario:
    nominal_hz = context.nominal_frequency_hz
    if name is None:
        return Scenario(
            nominal_frequency_hz=nominal_hz or 60,
            voltage=Waveform(rms=context.nominal_input_v or 120.0),
            current=Waveform(rms=5.0, angle_deg=-20.0),
        )
    scenario = load_scenario(name, context.folder)
    if nominal_hz not in (None, scenario.nominal_frequency_hz):
        raise InputError(
            f"station.nominal_frequency_hz is {nominal_hz}, but the scenario {name} is for "
            f"{scenario.nominal_frequency_hz} Hz; they must agree"
        )
    return scenario
