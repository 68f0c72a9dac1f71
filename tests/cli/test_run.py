"""The real process, on the real clock. These wait on conditions and time nothing."""

import os
import pty
import re
import signal
import socket
import subprocess
import sys
from contextlib import closing, contextmanager
from pathlib import Path
from subprocess import PIPE

import numpy as np
import pytest

from tests.conftest import ROOT, assert_refused, called, pmu, skip_outside_ci, tool
from tests.daemon.clients import FREE_PORTS, PATIENCE_S, START, Pdc, get, metrics, wait_for
from tests.history.stored import column, exported


@pytest.fixture
def config(tmp_path):
    (tmp_path / "pmu.toml").write_text(FREE_PORTS)
    return tmp_path / "pmu.toml"


@contextmanager
def running(config, stdout=PIPE, stderr=PIPE, stdin=None, prefix=(), more=(), **environment):
    command = [*prefix, sys.executable, "-m", "pmu", "run", "--config", config, *more]
    options = {"stdin": stdin, "stderr": stderr, "text": True, "env": os.environ | environment}
    with subprocess.Popen(command, stdout=stdout, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def endpoints(process):
    banner = "".join(process.stdout.readline() for _ in range(6))
    assert "SIMULATED" in banner
    return dict(re.findall(r"(\S+) +(\w+://127\.0\.0\.1:\S+)", banner))


@pytest.fixture
def systemd(tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notices:
        notices.bind(str(tmp_path / "n"))
        notices.settimeout(PATIENCE_S)
        yield notices


def notice(systemd, pattern):
    while not (found := re.search(pattern, systemd.recv(999).decode(), re.MULTILINE)):
        pass
    return found[0]


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_it_tells_systemd_serves_frames_and_stops_cleanly(config, systemd, stop):
    environment = {"NOTIFY_SOCKET": systemd.getsockname(), "WATCHDOG_USEC": "400000"}
    with running(config, **environment) as process:
        assert systemd.recv(999).startswith(b"READY=1\nSTATUS=")
        with closing(Pdc(endpoints(process)["C37.118"])) as pdc:
            pdc.send(START)
            assert {pdc.frame()[:2] for _ in range(10)} == {b"\xaa\x01"}
            notice(systemd, "^STATUS=Measuring: .*; time locked; 60.00 Hz; C37.118 clients: 1$")
            notice(systemd, "^WATCHDOG=1$")
            process.send_signal(stop)
            assert process.wait() == 0
        notice(systemd, "^STOPPING=1$")
        assert "Traceback" not in process.stderr.read()


def test_sighup_reloads_and_the_journal_gets_priorities(config, systemd, tmp_path):
    with (tmp_path / "journal").open("w") as journal:
        stream = "{0.st_dev}:{0.st_ino}".format(os.fstat(journal.fileno()))
        environment = {"NOTIFY_SOCKET": systemd.getsockname(), "JOURNAL_STREAM": stream}
        with running(config, stderr=journal, **environment) as process:
            url = endpoints(process)["Metrics"]
            notice(systemd, "^READY=1")
            for station, outcome in (("frame_rate = 0", "reload refused"), ("name = 'NEW'", "")):
                config.write_text(f"station.{station}{FREE_PORTS}")
                process.send_signal(signal.SIGHUP)
                for expected in (
                    "^RELOADING=1\nMONOTONIC_USEC=",
                    "^READY=1",
                    f"^STATUS.*{outcome}",
                ):
                    notice(systemd, expected)
            wait_for(lambda: 'station="NEW"' in get(url))
            process.terminate()
            assert process.wait() == 0
    refusal, success = (tmp_path / "journal").read_text().splitlines()
    assert refusal.startswith("<3>The old configuration stays: ") and "frame_rate" in refusal
    assert success == "<6>The new configuration is in effect."


def test_the_sighup_of_a_closed_terminal_stops_it(config):
    ours, theirs = pty.openpty()
    with running(config, stdin=theirs) as process:
        endpoints(process)
        os.close(ours)
        process.send_signal(signal.SIGHUP)
        assert process.wait() == 0
    os.close(theirs)


def test_the_worker_gives_up_real_time_priority(config):
    priority = [tool("chrt"), "--fifo", "20"]
    if subprocess.run([*priority, "true"], capture_output=True, check=False).returncode:
        skip_outside_ci("real-time priority is not allowed here")
    with running(config, more=["--priority", "20"]) as process:
        url = endpoints(process)["Metrics"]
        wait_for(lambda: metrics(url)["pmu_spectrum_reports_total"])
        tasks = Path(f"/proc/{process.pid}/task").glob("*/children")
        [worker] = [int(pid) for task in tasks for pid in task.read_text().split()]
        assert [*map(os.sched_getscheduler, (process.pid, worker))] == [
            os.SCHED_FIFO,
            os.SCHED_OTHER,
        ]


def test_it_runs_where_real_time_priority_is_refused(config):
    # Root keeps the right to it, but not in a user namespace.
    prefix = [
        tool("prlimit"),
        "--rtprio=0",
        *[tool("unshare"), "--map-root-user"] * (not os.geteuid()),
    ]
    with running(config, prefix=prefix, more=["--priority", "20", "--duration", "0.1"]) as process:
        assert "No real-time priority" in process.communicate()[1] and process.returncode == 0


def test_after_a_kill_the_history_is_whole_and_goes_on(config, state_folder):
    config.write_text(f"history.commit_s = 1{FREE_PORTS}")
    seen = []
    for _ in range(2):
        with running(config):
            wait_for(
                lambda seen=seen: called("export", "phasors").stdout.count("\n") > len(seen) + 30
            )
            committed = exported("phasors")
        assert committed[: len(seen)] == seen
        seen = exported("phasors")
        assert seen[: len(committed)] == committed
    assert np.allclose(column(seen, "VA_mag"), 120, rtol=1e-4)


def test_it_stops_by_itself_after_the_duration(config):
    result = pmu("run", "--config", config, "--duration", 0.2)
    assert (result.returncode, result.stderr) == (0, "")


def test_the_subscriber_in_the_docs_works(config):
    code = re.search(r"```python\n(.*?)```", (ROOT / "docs/outputs.md").read_text("utf-8"), re.S)[1]
    with running(config) as process:
        code = code.replace("tcp://127.0.0.1:5556", endpoints(process)["ZeroMQ"])
        lines = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    assert len(lines) == 60
    assert all(line.endswith(" 60.000 Hz  VA 120.00 V") for line in lines)


def test_a_terminal_shows_live_values(config):
    ours, theirs = pty.openpty()
    with running(config, theirs, TERM="xterm", COLUMNS="100", LINES="40") as process:
        screen = b""
        while not re.search(rb"IA +5\.000 A +-20\.00\S+ +5\.000 A +0\.00 %", screen):
            screen += os.read(ours, 4096)
        process.send_signal(signal.SIGINT)
        assert process.wait() == 0
    os.close(ours)
    os.close(theirs)


@pytest.mark.parametrize("output", ["c37118", "zeromq", "http"])
def test_a_port_in_use_is_refused_before_anything_starts(config, output):
    with socket.create_server(("127.0.0.1", 0)) as other:
        port = other.getsockname()[1]
        config.write_text(FREE_PORTS.replace(f"{output}.port = 0", f"{output}.port = {port}"))
        result = pmu("run", "--config", config)
    assert_refused(result, f"outputs.{output}.port", f"127.0.0.1:{port} is already in use")
    assert result.stdout == ""


def test_a_bad_or_absent_file_is_refused(config):
    config.write_text("station.frame_rate = 'fast'")
    assert_refused(pmu("run", "--config", config), "station.frame_rate", "from 1 up to 240")
    assert_refused(pmu("run", "--config", config.with_name("no.toml")), "no.toml: No such file")
