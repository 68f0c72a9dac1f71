"""What a command of ours costs, as the operating system counts it."""

import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

PMU = (sys.executable, "-m", "pmu")


class Usage(NamedTuple):
    cpu_s: float  # user and system, start-up included
    peak_mib: float


def analysis(recording: Path, *options: str) -> Usage:
    """The results go to `out`, beside the recording."""
    out = recording.with_name("out")
    command = [*PMU, "analyze", str(recording), "--out", str(out), "--force", *options]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, process.returncode, usage = os.wait4(process.pid, 0)
    if process.returncode:
        sys.exit(f"{recording.name} could not be analysed")
    return Usage(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 2**10)


def cpu_s(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def resident_mb(pid: int) -> float:
    """Shared libraries count in full for each process."""
    pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6
