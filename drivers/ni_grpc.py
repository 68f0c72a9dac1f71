"""The link to NI's gRPC device server, and the name that our task has there."""

import hashlib
import re
import socket
from contextlib import ExitStack
from types import SimpleNamespace
from typing import Any

# By the start of the call's name. Setting a device up may take long; the rest may not.
_DEADLINES_S = {"Read": 2, "GetReadAttribute": 2, "ClearTask": 2, "GetSystemInfoAttributeUInt32": 3}
_SETUP_DEADLINE_S = 20
_SILENT_DEADLINE_S = 0.5  # once a call has gone unanswered, so that the waits do not add up


def connect(server: str, stack: ExitStack) -> Any:
    """A channel on which every call has a deadline. It is closed with the stack."""
    import grpc

    class Deadline(grpc.UnaryUnaryClientInterceptor):  # type: ignore[misc]
        silent = False

        def intercept_unary_unary(self, proceed: Any, call: Any, request: Any) -> Any:
            timeout_s = _SILENT_DEADLINE_S if self.silent else _deadline_s(call.method)
            outcome = proceed(SimpleNamespace(**call._asdict() | {"timeout": timeout_s}), request)
            self.silent = outcome.code() == grpc.StatusCode.DEADLINE_EXCEEDED
            return outcome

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


def claim_task_name(server: str, device: str, stack: ExitStack) -> str | None:
    """This host's name for a task on that device, or None while a live program here has it.

    The server keeps a task whose client has gone, and only a name can find it again. The claim is
    an abstract socket, which the kernel frees however its process ends.
    """
    host = socket.gethostname()
    digest = hashlib.sha256(f"{host} {server} {device}".encode()).hexdigest()[:12]
    name = f"pmu_{re.sub(r'[^A-Za-z0-9]', '_', host)[:32]}_{digest}"
    claim = stack.enter_context(socket.socket(socket.AF_UNIX))
    try:
        claim.bind(f"\0{name}")
    except OSError:
        return None
    return name


def _deadline_s(method: str) -> float:
    name = method.rpartition("/")[2]
    found = (seconds for start, seconds in _DEADLINES_S.items() if name.startswith(start))
    return next(found, _SETUP_DEADLINE_S)
