"""CPU time and peak memory of `pmu analyze` by file format, on one minute and on ten.

Six channels at 15,360 S/s; no components.
"""

import tempfile
import wave
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.feeder import LOOP_S, Feeder
from benchmarks.usage import analysis

SHORT_S = 60
_FORMATS = {"BINARY32": "cfg", "BINARY": "cfg", "ASCII": "cfg", "CSV": "csv", "WAV": "wav"}


def write(path: Path, form: str, duration_s: int) -> None:
    feeder = Feeder()
    if path.suffix == ".cfg":
        feeder.write(path, duration_s, form)
        return
    loop = feeder.loop().T
    if form == "WAV":
        with wave.open(str(path), "wb") as sound:
            sound.setparams((6, 2, feeder.rate_hz, 0, "NONE", ""))
            for _ in range(duration_s // LOOP_S):
                sound.writeframes(np.rint(100 * loop).astype("<i2").tobytes())
        return
    cells = [",".join(f"{value:.4f}" for value in row) for row in loop.tolist()]
    with path.open("w") as file:
        file.write("time (s),VA,VB,VC,IA,IB,IC\n")
        for row in range(duration_s * feeder.rate_hz):
            file.write(f"{row / feeder.rate_hz:.7f},{cells[row % len(cells)]}\n")


def main() -> None:
    print(f"| Format | CPU seconds, {SHORT_S} s and {10 * SHORT_S} s | Peak MiB |")
    for form, suffix in _FORMATS.items():
        costs = []
        for duration_s in (SHORT_S, 10 * SHORT_S):
            # Written elsewhere, since a command's peak memory starts from that of its parent.
            with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1) as pool:
                pool.submit(
                    write, path := Path(folder, f"feeder.{suffix}"), form, duration_s
                ).result()
                costs.append(analysis(path, "--no-components")[:2])
        cells = (f"{a:.1f}, {b:.1f} (× {b / a:.2f})" for a, b in zip(*costs, strict=True))
        print(f"| {form} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
