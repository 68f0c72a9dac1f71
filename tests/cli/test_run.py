"""The real process, on the real clock. These wait on conditions and time nothing."""

import os
import pty
import re
import signal
import socket
import subprocess
import sys
from contextlib import closing, contextmanager

import pytest

from tests.conftest import ROOT, assert_refused, pmu
from tests.daemon.clients import FREE_PORTS, PATIENCE_S, START, Pdc


@pytest.fixture
def config(tmp_path):
    (tmp_path / "pmu.toml").write_text(FREE_PORTS)
    return tmp_path / "pmu.toml"


@contextmanager
def running(config, stdout=subprocess.PIPE, **environment):
    command = [sys.executable, "-m", "pmu", "run", "--config", config]
    options = {"stderr": subprocess.PIPE, "text": True, "env": os.environ | environment}
    with subprocess.Popen(command, stdout=stdout, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def endpoints(process):
    banner = "".join(process.stdout.readline() for _ in range(6))
    assert "SIMULATED" in banner
    return dict(re.findall(r"(\S+) +(\w+://127\.0\.0\.1:\S+)", banner))


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_it_tells_systemd_serves_frames_and_stops_cleanly(config, tmp_path, stop):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "n"))
        systemd.settimeout(PATIENCE_S)
        with running(config, NOTIFY_SOCKET=str(tmp_path / "n")) as process:
            assert systemd.recv(999).startswith(b"READY=1\nSTATUS=")
            with closing(Pdc(endpoints(process)["C37.118"])) as pdc:
                pdc.send(START)
                assert {pdc.frame()[:2] for _ in range(10)} == {b"\xaa\x01"}
                process.send_signal(stop)
                assert process.wait() == 0
            assert systemd.recv(999) == b"STOPPING=1"
            assert "Traceback" not in process.stderr.read()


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
