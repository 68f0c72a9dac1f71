"""The way to NI's driver, on this host or over gRPC, and its errors in plain words."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from types import SimpleNamespace
from typing import Any

from pmu.driver import InputError

BUSY = (-50103, -200022)

_CALL_TIMEOUT_S = 20  # a frozen server must not hold the daemon for ever
_UNSUPPORTED = (-200452, -200197)  # a property that this device or task lacks
_UNKNOWN_NAME = (-200220, -200170)
_CAUSES = {
    (-200279, -200361, -200010): "samples were lost to an overrun",
    (-200284,): "samples have stopped coming",
    (-200045, -201003, -88705, -88708, -88709, -88710, -50405): "the device is unplugged or "
    "unreachable; check its cable and power",
    BUSY: "another program is using the device; stop it, or the pmu service",
    (-200245, -200246): "the device cannot lock to its reference clock; check the 10 MHz",
}


class Session:
    def __init__(self, server: str | None, stack: ExitStack) -> None:
        """What it opens is closed with the stack."""
        self._server, self._stack = server, stack
        try:
            import nidaqmx

            self._options = None
            if server:
                self._options = nidaqmx.GrpcSessionOptions(_connect(server, stack), "")
        except ImportError as error:
            raise InputError(
                f"the package {error.name} is missing; in pmu's folder, run: pip install '.[ni]'"
            ) from None
        self._ni = nidaqmx

    def task(self) -> Any:
        task = self._ni.Task(grpc_options=self._options)

        def close() -> None:
            with suppress(self._ni.errors.Error):  # a device that is gone cannot be released
                task.close()

        self._stack.callback(close)
        return task

    def model(self, channel: str) -> str:
        return _model(self._system().devices[channel.partition("/")[0]])

    def devices(self) -> list[str]:
        found = []
        for device in self._system().devices:
            names = device.ai_physical_chans.channel_names
            inputs = f", {names[0]} to {names[-1].partition('/')[2]}" if names else ""
            found.append(f"{device.name} ({_model(device)}{inputs})")
        return found

    def has(self, owner: Any, name: str) -> bool:
        return self._is_supported(lambda: getattr(owner, name))

    def set_if_supported(self, owner: Any, name: str, value: object) -> None:
        self._is_supported(lambda: setattr(owner, name, value))

    def explain(self, error: Exception) -> str:
        errors = self._ni.errors
        if isinstance(error, errors.DaqNotFoundError | errors.DaqNotSupportedError):
            return (
                "NI-DAQmx is not installed; run: python -m nidaqmx installdriver. It does not "
                "support Debian: there, set source.grpc_server to a host that has it"
            )
        if isinstance(error, errors.RpcError):
            return f"NI's gRPC device server at {self._server} fails: {error.description}"
        code = getattr(error, "error_code", None)
        cause = next((text for codes, text in _CAUSES.items() if code in codes), None)
        # NI's own words name the property and its limits. The task's name differs each time.
        lines = [line.strip() for line in str(error).splitlines() if line.strip()]
        cause = cause or " ".join(
            n for n in lines if not n.startswith(("Task Name", "Status Code"))
        )
        if code in _UNKNOWN_NAME:
            with suppress(errors.Error):
                cause += f" Devices found: {'; '.join(self.devices()) or 'none; try nilsdev'}"
        return f"{cause} (NI-DAQmx error {code})" if code else cause

    def _system(self) -> Any:
        from nidaqmx.system import System

        return System(self._options)

    def _is_supported(self, attempt: Callable[[], object]) -> bool:
        try:
            attempt()
        except self._ni.errors.DaqError as error:
            if error.error_code not in _UNSUPPORTED:
                raise
            return False
        return True


def _model(device: Any) -> str:
    return f"{'SIMULATED ' if device.is_simulated else ''}{device.product_type}"


def _connect(server: str, stack: ExitStack) -> Any:
    import grpc

    class Deadline(grpc.UnaryUnaryClientInterceptor):  # type: ignore[misc]
        def intercept_unary_unary(self, proceed: Any, call: Any, request: Any) -> Any:
            return proceed(
                SimpleNamespace(**call._asdict() | {"timeout": _CALL_TIMEOUT_S}), request
            )

    # Its own connection, so that our back-off is the only one.
    options = {
        "enable_http_proxy": 0,
        "use_local_subchannel_pool": 1,
        "max_receive_message_length": -1,
    }
    channel = grpc.insecure_channel(
        server, [(f"grpc.{key}", value) for key, value in options.items()]
    )
    return grpc.intercept_channel(stack.enter_context(channel), Deadline())
