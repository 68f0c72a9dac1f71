"""Tests that `test_history.py` runs in a new mount namespace, on a small disk of their own."""

import os
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest

from tests.daemon.clients import wait_for
from tests.daemon.test_history import LIGHT, feeder, stop, survives
from tests.history.stored import exported

DIP = "{ start_s = 3, end_s = 3.1, change = -0.5 }"


def mount(*arguments):
    subprocess.run(["mount", *arguments], check=True)


@pytest.fixture
def disk(state_folder):
    assert Path("/proc/self/ns/mnt").stat().st_ino != int(os.environ["OUTER_MOUNTS"])
    state_folder.mkdir()
    mount("-t", "tmpfs", "-o", "size=4m", "tmpfs", state_folder)
    return state_folder


def test_a_full_disk(start, disk):
    rig = start(LIGHT, feeder(dips=DIP), folder=disk)

    def fill():
        wait_for(lambda: rig.metrics()["pmu_history_bytes", "database"])
        with (disk / "ballast").open("wb", buffering=0) as file, suppress(OSError):
            while True:
                file.write(bytes(4096))

    survives(rig, fill, (disk / "ballast").unlink, "disk")
    [dip] = exported("events")
    assert dip["waveforms"] and len(exported("phasors")) > 20


def test_a_read_only_disk(start, disk):
    first = start(LIGHT, feeder(), folder=disk)
    first.clock.advance(4)
    stop(first)
    mount("-o", "remount,ro", disk)
    assert len(exported("events")) == 1
    rig = start(LIGHT, feeder(dips=DIP), folder=disk)
    survives(rig, lambda: None, lambda: mount("-o", "remount,rw", disk), "history.sqlite")
    assert [bool(row["waveforms"]) for row in exported("events")] == [True, True]
