"""What a command of ours costs, as the operating system counts it."""

import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

PMU = (sys.executable, "-m", "pmu")
FREE_PORTS = "".join(f"outputs.{name}.port = 0\n" for name in ("c37118", "zeromq", "http"))


class Usage(NamedTuple):
    """Of a command and its children."""

    cpu_s: float  # user and system, start-up included
    peak_mib: float
    written_mb: float


def cost(*arguments: object) -> Usage:
    process = subprocess.Popen([*PMU, *map(str, arguments)], stdout=subprocess.DEVNULL)
    _, status, used = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode not in (0, 1):  # 1 is a verdict
        sys.exit(f"pmu {arguments[0]} failed")
    return Usage(used.ru_utime + used.ru_stime, used.ru_maxrss / 2**10, used.ru_oublock * 512 / 1e6)


def analysis(recording: Path, *options: str) -> Usage:
    """The results go to `out`, beside the recording."""
    found = cost("analyze", recording, "--out", out := recording.with_name("out"), *options)
    if not (out / "summary.json").exists():
        sys.exit(f"{recording.name} has no results")
    return found


def cpu_s(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def resident_mb(pid: int) -> float:
    """Shared libraries count in full for each process."""
    pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6
