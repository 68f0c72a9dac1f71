"""`pmu run` as it comes, on free ports and with one client: CPU, memory and the first frame.

    python -m benchmarks.daemon [SECONDS]

SECONDS pass before the measured minute. After 1,200 the modes' window is full.
"""

import re
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.usage import FREE_PORTS, PMU, cpu_s, resident_mb
from pmu.formats.c37118.envelope import Command, Frame, FrameType, Stamp, encode

WARM_UP_S, SPAN_S = 30, 60  # the modes make their first estimate after 20 s


def family(pid: int) -> list[int]:
    listed = (path.read_text() for path in Path(f"/proc/{pid}/task").glob("*/children"))
    return [pid, *(int(child) for text in listed for child in text.split())]


def drain(client: socket.socket, span_s: float) -> None:
    end_s = time.monotonic() + span_s
    while time.monotonic() < end_s:
        time.sleep(0.5)
        client.recv(2**16)


def measure(daemon: "subprocess.Popen[str]", started_s: float) -> None:
    assert daemon.stdout
    port = next(
        found[1] for line in daemon.stdout if (found := re.search(r"tcp://\S+:(\d+)", line))
    )
    with socket.create_connection(("127.0.0.1", int(port)), timeout=10) as client:
        client.send(encode(Frame(FrameType.COMMAND, 1, Stamp(), Command.START.to_bytes(2))))
        client.recv(1)
        print(f"First frame {time.monotonic() - started_s:.2f} s after the start")
        drain(client, float(sys.argv[1]) if len(sys.argv) > 1 else WARM_UP_S)
        pids, since_s = family(daemon.pid), time.monotonic()
        before_s = [cpu_s(pid) for pid in pids]
        drain(client, SPAN_S)
        span_s = time.monotonic() - since_s
    rows = [
        (Path(f"/proc/{pid}/cmdline").read_text().split("-m\0")[1].split("\0")[0], share, size)
        for pid, spent_s in zip(pids, before_s, strict=True)
        for share, size in [((cpu_s(pid) - spent_s) / span_s, resident_mb(pid))]
    ]
    rows.append(("In all", sum(row[1] for row in rows), sum(row[2] for row in rows)))
    print("| Process | Share of one core | Resident MB |")
    for name, share, size in rows:
        print(f"| {name} | {share:.1%} | {size:.0f} |")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        (config := Path(folder, "pmu.toml")).write_text(FREE_PORTS)
        command = [*PMU, "run", "--config", str(config), "--state", str(Path(folder, "state"))]
        started_s = time.monotonic()
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
        ) as daemon:
            try:
                measure(daemon, started_s)
            finally:
                daemon.terminate()


if __name__ == "__main__":
    main()
