"""Where the state folder is."""

import fcntl
import os
from pathlib import Path

from pmu.core.errors import InputError

DATABASE = "history.sqlite"
WAVEFORMS = "waveforms"

_OF_MAKE_RUN, _OF_THE_UNIT = Path("state"), Path("/var/lib/pmu")


def folder_to_write(given: Path | None) -> Path:
    return (given or _from_systemd() or _of_the_user()).absolute()


def folder_to_read(given: Path | None) -> Path:
    """With none given: the only one of the usual places that has a history."""
    if folder := given or _from_systemd():
        return folder.parent if folder.name == DATABASE else folder
    places = (_OF_MAKE_RUN, _of_the_user(), _OF_THE_UNIT)
    # One that we may not look into counts, so that the message tells of that.
    found = [
        place
        for place in places
        if os.access(place / DATABASE, os.F_OK)
        or (os.access(place, os.F_OK) and not os.access(place, os.X_OK))
    ]
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(f"{' and '.join(map(str, found))} each have a history; give --state")
    raise InputError(f"there is no history in {', '.join(map(str, places))}; give --state")


def is_taken(folder: Path) -> bool:
    """Whether a daemon records there."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    finally:
        os.close(descriptor)
    return False


def _from_systemd() -> Path | None:
    folders = os.environ.get("STATE_DIRECTORY")
    return Path(folders.partition(":")[0]) if folders else None


def _of_the_user() -> Path:
    # Unlike `Path.home`, this does not fail for a user who has no home.
    home = os.path.expanduser("~")  # noqa: PTH111
    return Path(os.environ.get("XDG_STATE_HOME") or f"{home}/.local/state") / "pmu"
