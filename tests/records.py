"""Writes COMTRADE records by hand, apart from the writer under test."""

import struct
from pathlib import Path

import numpy as np

from tests.signals import cosines

START_S = 1_772_366_400  # 1 March 2026, 12:00 UTC
CHANNELS = ["VA,A,,kV", "VB,B,,kV", "VC,C,,kV"]
CODES = {"BINARY": "h", "BINARY32": "i", "FLOAT32": "f"}


def three_phase(t, true_hz=50.2):
    """Stored values. With the scale that `write_record` declares, they are 2,000 V RMS."""
    return cosines(20_000, 2 * np.pi * true_hz * t)


def write_record(
    folder,
    t,
    values=None,
    *,
    data_format="BINARY",
    channels=CHANNELS,
    rates=None,
    scaling="0.0001,0,0,-32767,32767,1,1,P",
    start="01/03/2026,12:00:00.000000",
    revision="1999",
    ticks=None,
    tail=("1",),
):
    """`rates` lists (S/s, last row); with none, the timestamps tell the time."""
    values = three_phase(t) if values is None else values
    values = values.T if data_format == "FLOAT32" else np.rint(values.T).astype(int)
    ticks = np.rint(t * 1e6).astype(int) if ticks is None else ticks
    lines = [f"Test,rig,{revision}", f"{len(channels) + 1},{len(channels)}A,1D"]
    lines += [f"{number},{text},{scaling}" for number, text in enumerate(channels, 1)]
    lines += ["1,trip,,,0", "50", str(len(rates or []))]
    lines += [f"{rate},{end}" for rate, end in rates or [(0, len(t))]]
    lines += [start, start, data_format, *tail]
    cfg = Path(folder) / "record.cfg"
    cfg.write_bytes("\r\n".join(lines).encode() + b"\r\n")

    rows = [(n + 1, ticks[n], *row, 0) for n, row in enumerate(values.tolist())]
    if data_format == "ASCII":
        data = "".join(",".join(map(str, row)) + "\r\n" for row in rows).encode()
    else:
        layout = struct.Struct(f"<II{len(channels)}{CODES[data_format]}H")
        data = b"".join(layout.pack(*row) for row in rows)
    cfg.with_suffix(".dat").write_bytes(data)
    return cfg
