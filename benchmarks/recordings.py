"""CPU time and peak memory of `pmu analyze` on a recording, and on one ten times as long.

Three voltages and three currents at 7,680 S/s, with a dip every ten seconds; no components.
"""

import os
import subprocess
import sys
import tempfile
import wave
from pathlib import Path

import numpy as np

from pmu.arrays import Floats

RATE_HZ = 7680
SHORT_S = 60


def second(number: int) -> Floats:
    """The row's number and microseconds, then counts; by row."""
    rows = number * RATE_HZ + np.arange(RATE_HZ)[:, None]
    t = rows / RATE_HZ
    counts = 20_000 * np.cos(2 * np.pi * (59.97 * t - np.arange(6) / 3))
    return np.rint(np.hstack([rows + 1, t * 1e6, counts * np.where(t % 10 > 9.8, 0.7, 1)]))


def write(path: Path, form: str, duration_s: int) -> None:
    seconds = map(second, range(duration_s))
    if form == "WAV":
        with wave.open(str(path), "wb") as sound:
            sound.setparams((6, 2, RATE_HZ, 0, "NONE", ""))
            for rows in seconds:
                sound.writeframes(rows[:, 2:].astype("<i2").tobytes())
        return
    with path.with_suffix(".csv" if form == "CSV" else ".dat").open("wb") as file:
        file.write(b"time (us),VA,VB,VC,IA,IB,IC\n" * (form == "CSV"))
        for rows in seconds:
            if form == "BINARY":
                parts = (rows[:, :2].astype("<u4"), rows[:, 2:].astype("<i2"))
                file.write(np.hstack([part.view(np.uint8) for part in parts]).tobytes())
            else:
                np.savetxt(file, rows[:, 1 if form == "CSV" else 0 :], "%d", ",")
    if form != "CSV":
        names = [(letter + phase, unit) for letter, unit in ("VV", "IA") for phase in "ABC"]
        lines = ["Bench,1,1999", "6,6A,0D"]
        lines += [f"1,{name},,,{unit},0.01,0,0,-32767,32767,1,1,P" for name, unit in names]
        lines += ["60", "0", f"0,{duration_s * RATE_HZ}", *["01/03/2026,12:00:00.0"] * 2, form, "1"]
        path.write_text("\n".join(lines))


def cost(path: Path) -> tuple[float, float, float]:
    """CPU seconds, and the MiB of peak memory and of the report."""
    out = path.with_name("out")
    command = [sys.executable, "-m", "pmu", "analyze", str(path), "--out", str(out)]
    process = subprocess.Popen([*command, "--no-components", "--force"], stdout=subprocess.DEVNULL)
    _, process.returncode, usage = os.wait4(process.pid, 0)
    if process.returncode:
        sys.exit(f"{path.name} failed")
    report_bytes = (out / "report.html").stat().st_size
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 2**10, report_bytes / 2**20


def main() -> None:
    print(f"| Format | CPU seconds, {SHORT_S} s and {10 * SHORT_S} s | Peak MiB | Report MiB |")
    for form, suffix in (("BINARY", "cfg"), ("ASCII", "cfg"), ("CSV", "csv"), ("WAV", "wav")):
        costs = []
        for duration_s in (SHORT_S, 10 * SHORT_S):
            with tempfile.TemporaryDirectory() as folder:
                write(path := Path(folder, f"bench.{suffix}"), form, duration_s)
                costs.append(cost(path))
        cells = (f"{a:.1f}, {b:.1f} (× {b / a:.2f})" for a, b in zip(*costs, strict=True))
        print(f"| {form} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
