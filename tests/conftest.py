import io
import os
import shutil
import signal
import subprocess
import sys
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import HealthCheck, settings

from pmu.cli import main

pytest_plugins = ["tests.daemon.rig"]

ROOT = Path(__file__).parent.parent

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.register_profile(
    "long", settings.get_profile("quick"), derandomize=False, max_examples=3000
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def state_folder(tmp_path, monkeypatch):
    """No test may touch the history of whoever runs it."""
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path / "state"))
    return tmp_path / "state"


def skip_outside_ci(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def tool(name):
    return (
        shutil.which(name)
        or shutil.which(name, path="/usr/sbin")
        or skip_outside_ci(f"{name} is not installed")
    )


def passed_in_namespace(kind, tests, **environment):
    """Run a file of tests in a Linux namespace of their own. Returns what pytest printed."""
    unshare = [tool("unshare"), f"--{kind}", *["--map-root-user"] * bool(os.geteuid())]
    if subprocess.run([*unshare, "true"], capture_output=True, check=False).returncode:
        skip_outside_ci(f"{kind} namespaces are not allowed here")
    command = [*unshare, sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", tests]
    result = subprocess.run(
        command, cwd=ROOT, env=os.environ | environment, capture_output=True, text=True, check=False
    )
    assert result.returncode == 0, result.stdout
    return result.stdout


@pytest.fixture(scope="session")
def recordings():
    folder = ROOT.parent / "shared" / "data" / "recordings"
    return folder if folder.is_dir() else skip_outside_ci(f"no field recordings in {folder}")


@pytest.fixture(scope="session")
def captures(recordings):
    return recordings.parent / "c37118"


def pmu(*arguments, cwd=None):
    """Run the program as a user would."""
    command = [sys.executable, "-m", "pmu", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, cwd=cwd, check=False)


def called(*arguments, cwd="."):
    """Run the program in this process, which saves its start: for commands that only make files."""
    out, err, status = io.StringIO(), io.StringIO(), 0
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    argv = mock.patch.object(sys, "argv", ["pmu", *map(str, arguments)])
    with argv, chdir(cwd), redirect_stdout(out), redirect_stderr(err):
        try:
            main()
        except SystemExit as stop:
            status = stop.code
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
    return subprocess.CompletedProcess(arguments, status, out.getvalue(), err.getvalue())


def assert_refused(result, *words):
    assert result.returncode == 2, result.stderr
    assert result.stderr.count("\n") == 1, result.stderr
    for word in words:
        assert word in result.stderr
