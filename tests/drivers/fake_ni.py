"""NI's gRPC device server, as far as the driver uses it, with devices that play closed forms.

It shares no code with the simulator. Its clock is the test's, which each read moves on.
"""

import math
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import grpc
import numpy as np
from nidaqmx._stubs import nidaqmx_pb2 as messages
from nidaqmx._stubs import nidaqmx_pb2_grpc
from scipy.special import ndtr

from tests.signals import EPOCH_NS

UNSUPPORTED, INVALID, UNKNOWN_DEVICE, UNKNOWN_CHANNEL = -200452, -200077, -200220, -200170
OVERRUN, TIMEOUT, UNPLUGGED, RESERVED = -200279, -200284, -88709, -50103
COUPLING, AC = 0x64, 10045
FILTER_DELAY, DELAY_UNITS, REMOVE_DELAY, SECONDS = 0x2FED, 0x3071, 0x2FBD, 10364


@dataclass
class Device:
    model: str
    ranges: tuple[float, ...]
    rms: float  # of phases A, B and C on ai0 to ai2; with 0, ai0 has the pulse
    delay_samples: float
    delay_s: float = 0.0
    angle_deg: float = 0.0
    measures: str = "voltage"
    dsa: bool = False  # any rate, a reference clock, overload detection and AC coupling
    tells_delay: bool = False
    ac_only: bool = False
    multiplexed: bool = False
    convert_rate_hz: float | None = None


def c_series():
    return {
        "cDAQ1Mod1": Device("NI 9225", (425,), 63.51, 40 + 5 / 512, 3.3e-6),
        "cDAQ1Mod2": Device("NI 9227", (14.1,), 1, 40 + 5 / 512, 3.3e-6, -30, "current"),
        "cDAQ1Mod3": Device("NI 9239", (10.5,), 0, 40 + 5 / 512, 3.3e-6),
    }


def pxi():
    return {
        "PXI1Slot2": Device("PXI-4462", (1, 3.16, 10), 1.2, 63, dsa=True),
        "PXI1Slot3": Device("PXI-4462", (1, 3.16, 10), 0.5, 63, angle_deg=-30, dsa=True),
    }


@dataclass
class Task:
    name: str
    channels: dict = field(default_factory=dict)  # each one's attributes, by name
    timing: dict = field(default_factory=dict)
    trigger: str = ""
    first_s: float | None = None
    position: int = 0


def _number(channel):
    return 3 if channel.endswith("/neutral") else int(channel.rpartition("ai")[2])


class DaqError(Exception):
    pass


class SessionError(Exception):
    pass


class FakeNi:
    """Like NI's, it keeps a task until that is cleared. Each task reserves every device."""

    def __init__(self, clock, devices, mains_hz):
        self.clock, self.devices, self._mains_hz = clock, devices, mains_hz
        self.task = None
        self.error = None  # every new task gets this
        self.read_error = None  # the next read gets this, after half its samples
        self.overloaded, self.pll_unlocked, self.pulsing = [], False, True
        self.reads, self.created_s = [], []
        self.backplane_error_ppm = 0  # with its 10 MHz unplugged, a chassis uses its own crystal
        self.linked, self.thawed = True, threading.Event()
        self.thawed.set()
        self._server = grpc.server(ThreadPoolExecutor(1))
        nidaqmx_pb2_grpc.add_NiDAQmxServicer_to_server(self, self._server)
        self.address = f"127.0.0.1:{self._server.add_insecure_port('127.0.0.1:0')}"
        self._server.start()

    def close(self):
        self.thawed.set()
        self._server.stop(0).wait()

    def __getattr__(self, method):
        """Each RPC goes to `_Name`, which gives the response's fields."""

        def serve(request, context):
            if not (handler := vars(FakeNi).get(f"_{method}")):
                context.abort(grpc.StatusCode.UNIMPLEMENTED, method)
            self.thawed.wait()
            if not (self.linked and context.is_active()):
                context.abort(grpc.StatusCode.UNAVAILABLE, "cut off")
            try:
                return getattr(messages, f"{method}Response")(**handler(self, request) or {})
            except SessionError as error:
                context.abort(error.args[0], request.session_name)
            except DaqError as error:
                code, *text = error.args
                read = [("ni-samps-per-chan-read", "0")] if method == "ReadAnalogF64" else []
                context.set_trailing_metadata([("ni-error", str(code)), *read])
                lines = [*text, f"Task Name: _unnamedTask<{len(self.created_s)}>"]
                context.abort(grpc.StatusCode.UNKNOWN, "\n\n".join(lines))

        return serve

    @property
    def now_s(self):
        return (self.clock.time_ns - EPOCH_NS) / 1e9

    def _device(self, channel):
        if (name := channel.partition("/")[0]) not in self.devices:
            raise DaqError(UNKNOWN_DEVICE, f"No device is called {name}.")
        return self.devices[name]

    def _is_dsa(self):
        return all(self._device(name).dsa for name in self.task.channels)

    def _true_rate_hz(self):
        error_ppm = self.backplane_error_ppm if self.task.timing.get(0x1316) else -73
        return self.task.timing[0x1344] * (1 + error_ppm * 1e-6)

    def _acquired(self):
        since_s = self.now_s - self.task.first_s
        return math.floor(since_s * self._true_rate_hz()) + 1 if since_s >= 0 else 0

    def _samples(self, name, times_s):
        device, rate_hz = self._device(name), self._true_rate_hz()
        attributes, number = self.task.channels[name], _number(name)
        if device.multiplexed:
            own = [each for each in self.task.channels if self._device(each) is device]
            times_s = times_s + own.index(name) / device.convert_rate_hz
        if not attributes.get(REMOVE_DELAY):
            times_s = times_s - device.delay_samples / rate_hz - device.delay_s
        if number == 3 or not device.rms:
            since = ((times_s + 0.5) % 1 - 0.5) * rate_hz
            return 2.5 * self.pulsing * (ndtr(since) - ndtr(since - 0.1 * rate_hz))
        lead_rad = 3.4 / self._mains_hz if attributes.get(COUPLING) == AC else 0
        angle_rad = np.radians(device.angle_deg - 120 * number) + lead_rad
        volts = np.sqrt(2) * device.rms * np.cos(2 * np.pi * self._mains_hz * times_s + angle_rad)
        return volts.clip(-attributes[0x17DD], attributes[0x17DD])

    def _add(self, request, measures):
        device = self._device(name := request.physical_channel)
        if _number(name) > 3:
            raise DaqError(UNKNOWN_CHANNEL, f"There is no {name}.")
        if measures != device.measures or request.max_val > max(device.ranges):
            raise DaqError(INVALID, "That value is not supported.", f"Maximum: {device.ranges[-1]}")
        peak = min(each for each in device.ranges if each >= request.max_val)
        self.task.channels[name] = attributes = {0x17DD: peak, 0x17DE: -peak}
        attributes |= {COUPLING: AC} if device.dsa or device.ac_only else {}
        attributes |= {DELAY_UNITS: 10304, REMOVE_DELAY: True} if device.tells_delay else {}

    def _get(self, request):
        attributes, device = self.task.channels[request.channel], self._device(request.channel)
        if request.attribute_raw == FILTER_DELAY and device.tells_delay:
            delay_s = device.delay_samples / self.task.timing[0x1344] + device.delay_s
            return delay_s * (1 if attributes[DELAY_UNITS] == SECONDS else 12.8e6)
        if request.attribute_raw not in attributes:
            raise DaqError(UNSUPPORTED)
        return attributes[request.attribute_raw]

    def _set(self, request, value):
        self._get(request)
        if request.attribute_raw == COUPLING and self._device(request.channel).ac_only:
            raise DaqError(INVALID, "That coupling is not supported.")
        self.task.channels[request.channel][request.attribute_raw] = value

    def _GetSystemInfoAttributeUInt32(self, request):
        return {"value": 24}

    def _GetSystemInfoAttributeString(self, request):
        return {"value": ", ".join(self.devices)}

    def _GetDeviceAttributeString(self, request):
        name = request.device_name
        inputs = ", ".join(f"{name}/ai{number}" for number in range(4))
        return {"value": {0x631: self._device(name).model, 0x231E: inputs}[request.attribute_raw]}

    def _GetDeviceAttributeBool(self, request):
        simultaneous = not self._device(request.device_name).multiplexed
        return {"value": request.attribute_raw == 0x298F and simultaneous}

    def _GetDeviceAttributeInt32(self, request):
        assert request.attribute_raw == 0x2994  # couplings: 1 is AC, and 2 DC
        return {"value_raw": 1 if self._device(request.device_name).ac_only else 3}

    def _CreateTask(self, request):
        name, attaches = request.session_name, request.initialization_behavior != 1
        if name and self.task and self.task.name == name:
            if not attaches:
                raise SessionError(grpc.StatusCode.ALREADY_EXISTS)
            return {"task": {"name": name}, "new_session_initialized": False}
        if request.initialization_behavior == 2:
            raise SessionError(grpc.StatusCode.FAILED_PRECONDITION)
        self.created_s.append(self.now_s)
        if self.error or self.task:
            raise DaqError(self.error or RESERVED)
        self.task = Task(name)
        return {"task": {"name": name or "task"}, "new_session_initialized": True}

    def _ClearTask(self, request):
        self.task = None
        if self.error:
            raise DaqError(self.error)

    def _GetTaskAttributeString(self, request):
        return {
            "value": "task" if request.attribute_raw == 0x1276 else ",".join(self.task.channels)
        }

    def _CreateAIVoltageChan(self, request):
        self._add(request, "voltage")

    def _CreateAICurrentChan(self, request):
        self._add(request, "current")

    def _GetChanAttributeDouble(self, request):
        return {"value": self._get(request)}

    def _GetChanAttributeInt32(self, request):
        return {"value_raw": self._get(request)}

    def _SetChanAttributeInt32(self, request):
        self._set(request, request.value_raw)

    def _SetChanAttributeBool(self, request):
        self._set(request, request.value)

    def _CfgSampClkTiming(self, request):
        assert request.sample_mode_raw == 10123  # continuous
        self.task.timing |= {0x1344: request.rate, "buffer": request.samps_per_chan}

    def _SetTimingAttributeString(self, request):
        if not self._is_dsa():
            raise DaqError(UNSUPPORTED, "The device has no reference clock.")
        self.task.timing[request.attribute_raw] = request.value

    def _SetTimingAttributeDouble(self, request):
        self.task.timing[request.attribute_raw] = request.value

    def _GetTimingAttributeDouble(self, request):
        if request.attribute_raw == 0x1848:
            (device,) = {name.partition("/")[0] for name in self.task.channels}
            return self._convert_rate(device)
        return {"value": self.task.timing[request.attribute_raw]}

    def _GetTimingAttributeExDouble(self, request):
        assert request.attribute_raw == 0x1848
        return self._convert_rate(request.device_names)

    def _convert_rate(self, device):
        if (rate_hz := self._device(device).convert_rate_hz) is None:
            raise DaqError(UNSUPPORTED)
        return {"value": rate_hz}

    def _CfgDigEdgeStartTrig(self, request):
        self.task.trigger = request.trigger_source

    def _TaskControl(self, request):
        if not self._is_dsa():
            self.task.timing[0x1344] = 50_000 / min(50_000 // self.task.timing[0x1344], 31)

    def _StartTask(self, request):
        self.task.first_s = self.now_s + 0.004321
        if self.task.trigger:
            pulse_s = math.ceil(self.now_s) if self.pulsing else math.inf
            self.task.first_s = pulse_s + 0.6 / self._true_rate_hz()

    def _GetReadAttributeUInt32(self, request):
        assert request.attribute_raw == 0x1223
        return {"value": self._acquired() - self.task.position}

    def _GetReadAttributeUInt64(self, request):
        return {"value": self._acquired()}

    def _GetReadAttributeBool(self, request):
        if not self._is_dsa():
            raise DaqError(UNSUPPORTED)
        if request.attribute_raw == 0x3118:
            return {"value": self.pll_unlocked}
        self._told, self.overloaded = self.overloaded, []
        return {"value": bool(self._told)}

    def _GetReadAttributeString(self, request):
        return {"value": ", ".join(self._told)}

    def _ReadAnalogF64(self, request):
        task, count = self.task, request.num_samps_per_chan
        code, self.read_error = self.error or self.read_error, None
        if self._acquired() - task.position > task.timing["buffer"]:
            code = OVERRUN
        if code:
            task.position += count // 2
            self.clock.time_ns += round(request.timeout * 1e9) if code == TIMEOUT else 0
            raise DaqError(code)
        times_s = task.first_s + (task.position + np.arange(count)) / self._true_rate_hz()
        task.position += count
        self.reads.append(count)
        self.clock.sleep_until(EPOCH_NS + round((times_s[-1] + 0.0007) * 1e9))
        values = np.concatenate([self._samples(name, times_s) for name in task.channels])
        return {"read_array": values.tolist(), "samps_per_chan_read": count}
