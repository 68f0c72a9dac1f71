"""`pmu listen` on files."""

import csv
import re

import numpy as np
import pytest

from tests.conftest import assert_refused, called
from tests.daemon.clients import command, tshark
from tests.foreign import SECOND, cfg2, cfg3, data, run


def table(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def listen(tmp_path):
    def listen(*parts, options=()):
        (tmp_path / "in.bin").write_bytes(b"".join(parts))
        return called("listen", "in.bin", "--out", "out.csv", *options, cwd=tmp_path)

    return listen


# Frames, first time, and the first phasor and frequency, as listed with the captures.
REAL = {
    "C37.118_1PMU_TCP.tcp0": (252, 1217606730.12, "V1LPM", 100044.349, -89.929, 50),
    "C37.118_1PMU_UDP.udp0": (356, 1217607491.58, "VA", 100.078, -89.802, 50),
    "C37.118_2PMUsInSync_TCP.tcp0": (1501, 1217606479.24, "V1LPM", 100043.219, -89.929, 50),
    "C37.118_2PMUsInSync_TCP.tcp1": (1501, 1217606479.24, "VA", 100.075, -89.907, 50),
    "C37.118_4in1PMU_TCP.tcp0": (1342, 1217607002.14, "VA", 100.062, -89.973, 50),
    "c37_1100_clean_tcp.tcp0": (422, 1500875059.3, "IA P", 332.568, -56.781, 60.0283),
}


@pytest.mark.parametrize("name", REAL)
def test_real_streams_have_the_listed_values_and_wiresharks(captures, tmp_path, name):
    result = called("listen", captures / f"{name}.bin", "--out", tmp_path / "out.csv")
    assert (result.returncode, result.stderr) == (0, "")
    rows = table(tmp_path / "out.csv")
    count, time_s, phasor, *expected = REAL[name]
    first = [float(rows[0][key]) for key in (f"{phasor}_mag", f"{phasor}_ang", "frequency")]
    assert (len(rows), float(rows[0]["time"])) == (count, time_s)
    assert first == pytest.approx(expected, abs=5.1e-4)

    stream, frames = (captures / f"{name}.bin").read_bytes(), []
    while stream:
        size = int.from_bytes(stream[2:4])
        frames, stream = [*frames, stream[:size]], stream[size:]
    measured = [frame for frame in frames if frame[1] >> 4 == 0]
    configuration = next(frame for frame in frames if frame[1] >> 4 == 3)
    packets = tshark([configuration, *measured[::50]], tmp_path)[1:]
    for row, packet in zip(rows[::50], packets, strict=True):
        theirs = [re.search(r"([\d.]+)[VA] ∠ *(\S+)°", text).groups() for text in packet["phasor"]]
        ours = [value for key, value in row.items() if key.endswith(("_mag", "_ang"))]
        np.testing.assert_allclose(
            np.array(ours, float), np.array(theirs, float).ravel(), atol=6e-4
        )
    if "4in1" in name:
        assert [rows[0][f"PMU{number}.frequency"] for number in (2, 3, 4)] == ["65.536"] * 3


def test_integers_are_scaled_and_what_must_not_be_used_is_left_empty(listen, tmp_path):
    frames = [data(0), data(1, angle=-32768, millihertz=-32768), data(2, stat=0x8000)]
    assert listen(cfg2(), *frames).returncode == 0
    assert (tmp_path / "out.csv").read_text().splitlines() == [
        "time,frequency,rocof,VA_mag,VA_ang,stat,TAP_counts,time_flags",
        f"{SECOND}.000000000,49.93,0.25,100,28.64788976,64,12,0",
        f"{SECOND}.020000000,,0.25,,,64,12,0",
        f"{SECOND}.040000000,,,,,32768,,0",
    ]
    listen(cfg2(), *frames, options=["--keep-invalid", "--force"])
    assert table(tmp_path / "out.csv")[2]["VA_mag"] == "100"


def test_the_terminal_has_a_line_for_each_frame(tmp_path):
    (tmp_path / "in.bin").write_bytes(b"".join(cfg3("V\x1b[2J")) + data(1, stat=0x2804))
    assert called("listen", tmp_path / "in.bin").stdout == (
        "2023-11-14 22:13:20.020000  FIELD  49.9300 Hz  +0.250 Hz/s  [unsynchronised]  "
        "[trigger_frequency]  V [2J 5000.000 V +22.918°  TAP 25\n"
    )


def test_names_stay_text_and_distinct(listen, tmp_path):
    listen(cfg2(["=1+1", 'a,"b', "V", "V", "", "\xb5"]), data(0, counts=[1] * 6))
    names = [name[:-4] for name in table(tmp_path / "out.csv")[0] if name.endswith("_mag")]
    assert names == ["'=1+1", 'a,"b', "V", "V~2", "phasor5", "µ"]


def test_damage_costs_only_the_frames_that_it_hits(listen, tmp_path):
    parts = [data(0)[5:], run(1, 3), command(5, 9), cfg2(), data(3)[:-1], data(4), data(5)[:9]]
    result = listen(*parts)
    assert (result.returncode, result.stderr.count("\n")) == (0, 1) and "59 bytes" in result.stderr
    assert [row["time"][11:13] for row in table(tmp_path / "out.csv")] == ["02", "04", "08"]


def test_other_channels_go_on_in_another_file(listen, tmp_path):
    (tmp_path / "out-2.csv").write_text("mine")
    result = listen(cfg2(), data(0), cfg2(["VA", "VB"], count=1), data(1, counts=(100, 200)))
    assert "going on in out-3.csv" in result.stderr
    assert (tmp_path / "out-2.csv").read_text() == "mine"
    assert len(table(tmp_path / "out.csv")) == 1
    assert table(tmp_path / "out-3.csv")[0]["VB_mag"] == "2"


def test_idcode_picks_among_several_streams(listen, tmp_path):
    both = [cfg2(), cfg2(steps=3000, idcode=4), data(0), data(0, idcode=4)]
    assert "this is IDCODE 9; --idcode picks from 4" in listen(*both).stderr
    listen(*both, options=["--idcode", 4, "--force"])
    assert [row["VA_mag"] for row in table(tmp_path / "out.csv")] == ["300"]


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        (b"", [], "in.bin: no C37.118 data"),
        (b"time,VA\n" * 200_000, [], "no C37.118 frame in its first 1 MiB"),
        (bytes.fromhex("d4c3b2a1") + cfg2() + data(0), [], "a packet capture"),
        (run(0, 3), [], "3 data frames, but no CFG-2 or CFG-3"),
        (cfg2(), [], "a configuration, but no data frame"),
        (cfg2(time_base=0) + data(0), [], "its TIME_BASE is 0"),
        (cfg2() + data(0, (1, 2)), [], "has 32 bytes, but its configuration says 28"),
        (cfg2() + data(0), ["--idcode", 1], "no frame has IDCODE 1; found 9"),
    ],
    ids=range(8),
)
def test_a_file_with_nothing_to_read_is_refused(listen, tmp_path, content, options, words):
    assert_refused(listen(content, options=options), words)
    assert [path.name for path in tmp_path.iterdir()] == ["in.bin"]


def test_no_file_is_overwritten_and_a_bad_source_is_named(listen, tmp_path):
    (tmp_path / "out.csv").write_text("mine")
    assert_refused(listen(cfg2(), data(0)), "out.csv already exists")
    assert (tmp_path / "out.csv").read_text() == "mine"
    assert_refused(called("listen", tmp_path / "no.bin"), "no.bin: No such file")
    for source in ("http://127.0.0.1:1", "tcp://127.0.0.1:99999", "tcp://:1"):
        assert_refused(called("listen", source), "expected tcp://HOST:PORT")
