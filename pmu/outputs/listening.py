"""Opens the listening sockets, with one message for every way in which that fails."""

import errno
import os
import socket

from pmu.config.schema import Listener
from pmu.errors import InputError


def listen(key: str, listener: Listener) -> socket.socket:
    """Listen as the table `key` says."""
    family = socket.AF_INET6 if ":" in listener.address else socket.AF_INET
    try:
        return socket.create_server((listener.address, listener.port), family=family)
    except OSError as error:
        raise cannot_listen(key, listener, error.errno or 0) from None


def cannot_listen(key: str, listener: Listener, code: int) -> InputError:
    where = endpoint(listener.address, listener.port)
    if code == errno.EADDRINUSE:
        return InputError(
            f"{key}.port: {where} is already in use; stop the program that has it, "
            "or choose another port"
        )
    if code in (errno.EADDRNOTAVAIL, errno.ENODEV):
        return InputError(f"{key}.address: {listener.address} is not an address of this machine")
    return InputError(f"{key}.port: cannot listen on {where}: {os.strerror(code)}")


def endpoint(address: str, port: int) -> str:
    return f"[{address}]:{port}" if ":" in address else f"{address}:{port}"
