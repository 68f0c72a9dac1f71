"""The errors that users see."""


class InputError(Exception):
    """Bad input. The message names the cause, and is printed without a traceback."""


class DeviceError(InputError):
    """The device has failed. Once it has run, the daemon starts it again and goes on."""


class DeviceBusyError(DeviceError):
    """A task has the device. In a reload, that may be our own."""


def explain(error: BaseException) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error) if isinstance(error, InputError | OSError) else repr(error)
