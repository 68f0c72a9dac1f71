"""Tests that `test_history.py` runs in a new mount namespace, on a small disk of their own."""

import os
import shutil
import subprocess
from contextlib import closing, suppress
from pathlib import Path

import pytest

from pmu.history.writer import Writer
from tests.daemon.clients import wait_for
from tests.daemon.test_history import LIGHT, feeder, stop, survives
from tests.history.stored import exported, packer
from tests.history.test_storage import phasor_rows

DIP = "{ start_s = 3, end_s = 3.1, change = -0.5 }"


def mount(*arguments):
    subprocess.run(["mount", *arguments], check=True)


@pytest.fixture
def disk(state_folder):
    assert Path("/proc/self/ns/mnt").stat().st_ino != int(os.environ["OUTER_MOUNTS"])
    state_folder.mkdir()
    mount("-t", "tmpfs", "-o", "size=4m", "tmpfs", state_folder)
    return state_folder


@pytest.mark.parametrize("reserve", [True, False])
def test_a_full_disk(start, disk, monkeypatch, reserve):
    if not reserve:  # as if it had filled between the check and the commit
        monkeypatch.setattr("pmu.history.writer._RESERVE_BYTES", 0)
    rig = start(LIGHT, feeder(dips=DIP), folder=disk)

    def fill():
        wait_for(lambda: rig.metrics()["pmu_history_bytes", "database"])
        with (disk / "ballast").open("wb", buffering=0) as file, suppress(OSError):
            while True:
                file.write(bytes(4096))

    survives(rig, fill, (disk / "ballast").unlink, "disk")
    [dip] = exported("events")
    assert dip["waveforms"] and len(exported("phasors")) > 20


def test_a_disk_that_the_history_has_filled_is_freed_by_a_lower_limit(start, disk, reload):
    with closing(Writer(disk)) as writer, pytest.raises(OSError, match="full"):
        for row in phasor_rows(packer(), 100):
            writer.commit([row], {})
    config = f"{LIGHT}history.phasor_days = 999\n"
    (disk / "ballast").write_bytes(bytes(shutil.disk_usage(disk).free - 400_000))
    rig = start(config, feeder(), folder=disk)
    rig.until(lambda: rig.metrics()["pmu_history_up"] == 0)
    reload(rig, f"source.scenario = 'scenario.toml'\n{config}history.max_database_mb = 1\n")
    rig.until(lambda: rig.metrics()["pmu_history_up"] == 1, 0.3)
    rig.until(lambda: (disk / "history.sqlite").stat().st_size < 1.1e6, 0.5)


def test_a_read_only_disk(start, disk):
    first = start(LIGHT, feeder(), folder=disk)
    first.clock.advance(4)
    stop(first)
    mount("-o", "remount,ro", disk)
    assert len(exported("events")) == 1
    rig = start(LIGHT, feeder(dips=DIP), folder=disk)
    survives(rig, lambda: None, lambda: mount("-o", "remount,rw", disk), "history.sqlite")
    assert [bool(row["waveforms"]) for row in exported("events")] == [True, True]
