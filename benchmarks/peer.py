"""`pmu analyze` against pqopen-lib, on ten minutes of six channels at 15,360 S/s.

Ours is the whole command: start-up, reading the file, and writing every result and the report.
The peer has its harmonics, flicker and phasors on, gets the samples from memory and writes nothing.
The two take turns, so that a busy spell of the machine falls on both.
"""

import shutil
import tempfile
import time
from itertools import pairwise
from pathlib import Path
from statistics import median

import numpy as np
from daqopen.channelbuffer import AcqBuffer
from pqopen.powersystem import PowerSystem

from benchmarks.feeder import NOMINAL_HZ, NOMINAL_V, START_S, Feeder
from benchmarks.usage import analysis

DURATION_S, ROUNDS = 600, 3
WORKS: dict[str, tuple[Feeder, list[str]]] = {
    "`--no-components`": (Feeder(), ["--no-components"]),
    "With MUSIC, and a tone at 437 Hz": (Feeder(), []),
    "With MUSIC, and a tone 3 Hz from a harmonic": (Feeder(interharmonic_hz=183), []),
}
_PEER_S = 50  # of those samples at each turn; its cost is even
_BLOCKS_PER_S = 5  # larger ones make the peer no faster


def peer_share(feeder: Feeder) -> float:
    """CPU seconds for each second of samples."""
    buffers, times_us = [AcqBuffer() for _ in range(6)], AcqBuffer(dtype=np.int64)
    system = PowerSystem(buffers[0], feeder.rate_hz, nominal_frequency=NOMINAL_HZ, nper=12)
    for phase in range(3):
        system.add_phase(buffers[phase], buffers[3 + phase])
    system.enable_harmonic_calculation(50)
    system.enable_nper_abs_time_sync(times_us)
    system.enable_fluctuation_calculation(NOMINAL_V)
    system.enable_pmu_calculation()
    blocks = feeder.blocks(feeder.loop(), _PEER_S, feeder.rate_hz // _BLOCKS_PER_S)
    started_s = time.process_time()
    for block in blocks:
        for buffer, samples in zip(buffers, block.samples, strict=True):
            buffer.put_data(samples)
        indices = np.arange(block.first_index, block.end_index)
        times_us.put_data(START_S * 10**6 + indices * 10**6 // feeder.rate_hz)
        system.process()
    spent_s = time.process_time() - started_s
    for name in ("U1_H1_rms", "U1_pmu_rms"):  # a peer that measured nothing would be quick
        if not abs(system.output_channels[name].last_sample_value / NOMINAL_V - 1) < 0.01:
            raise SystemExit(f"the peer's {name} is wrong")
    return spent_s / _PEER_S


def main() -> None:
    print("| Work | Ours, CPU ms a second | The peer's | The peer's over ours, in each round |")
    for name, (feeder, options) in WORKS.items():
        with tempfile.TemporaryDirectory() as folder:
            feeder.write(recording := Path(folder, "feeder.cfg"), DURATION_S)
            ours, turns = [], [peer_share(feeder)]
            for _ in range(ROUNDS):
                ours.append(analysis(recording, *options).cpu_s / DURATION_S)
                shutil.rmtree(recording.with_name("out"))
                turns.append(peer_share(feeder))
        theirs = [(before + after) / 2 for before, after in pairwise(turns)]
        ratios = ", ".join(f"{b / a:.2f}" for a, b in zip(ours, theirs, strict=True))
        costs = (f"{1e3 * median(each):.1f}" for each in (ours, theirs))
        print(f"| {name} | {' | '.join(costs)} | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
