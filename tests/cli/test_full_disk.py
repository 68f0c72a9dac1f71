"""A write that finds no room names its place."""

import resource
import subprocess
import sys
from pathlib import Path

import pytest

from tests.conftest import assert_refused
from tests.records import write_record
from tests.signals import times


def cramped(*arguments, cwd, stdout=subprocess.PIPE):
    """A limit on a file's size fails a write as a full disk does, with no name in the error."""
    return subprocess.run(
        [sys.executable, "-B", "-m", "pmu", *arguments],
        cwd=cwd,
        stdout=stdout,
        stderr=subprocess.PIPE,
        text=True,
        check=False,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000)),
    )


@pytest.mark.parametrize(
    ("command", "place"),
    [
        ("analyze record.cfg --no-components --out deep/results", "deep/results: "),
        ("synth demo --duration 1 --out deep/wave.csv", "deep/wave.csv: "),
        ("synth demo --duration 1 --out deep/wave.cfg", "deep/wave.cfg or deep/wave.dat: "),
    ],
)
def test_a_file(tmp_path, command, place):
    write_record(tmp_path, times(1200, 1))
    assert_refused(cramped(*command.split(), cwd=tmp_path), f"pmu: {place}")
    assert not (tmp_path / "deep").exists()


def test_standard_output(tmp_path):
    with Path("/dev/full").open("w") as full:
        result = cramped("synth", "--list", cwd=tmp_path, stdout=full)
    assert_refused(result, "pmu: standard output: No space left on device")
