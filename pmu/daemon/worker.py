"""Runs the power-quality stage in a process of its own, behind a bounded queue."""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from pmu.arrays import Floats
from pmu.backoff import Backoff
from pmu.outputs.incidents import Incidents
from pmu.plan import Plan
from pmu.records import QualityRecord, SpectrumReport
from pmu.stream.block import Block
from pmu.timebase.mapping import NS_PER_S

# These are real seconds, since a process cannot be hurried by a simulated clock.
_HUNG_S, _STARTING_S = 10, 60  # without taking a block; the second before its first result
_SLOW_S = 2
_FINISHING_S = 20  # for what is queued
_MAX_WAITING_BLOCKS = 600  # about ten seconds, with one stream


class Worker:
    """Once half the queue is full, the components are left out until it has caught up.

    A process that ends or hangs is replaced. Its open events and intervals are lost.
    """

    def __init__(
        self,
        plan: Plan,
        publish: Callable[[QualityRecord], None],
        incidents: Incidents,
        after: "Worker | None" = None,
    ) -> None:
        """It starts once it has closed the worker that it comes `after`."""
        self._plan, self._publish, self._incidents, self._after = plan, publish, incidents, after
        self._blocks: queue.SimpleQueue[Block | None] = queue.SimpleQueue()
        self._process: subprocess.Popen[bytes] | None = None
        self._closing = threading.Event()
        self._writing_since_s: float | None = None
        self._has_answered = self._has_failed = self._hung = False
        self._energy: Floats | None = None
        self._thread = threading.Thread(target=self._supervise, name="feed", daemon=True)
        self._thread.start()

    @property
    def pid(self) -> int:
        return self._process.pid if self._process else 0

    @property
    def problem(self) -> str | None:
        if self._has_answered and self._waited_s() > _SLOW_S:
            return "the power-quality process does not respond"
        return "the power-quality process is being restarted" if self._has_failed else None

    def offer(self, block: Block) -> bool:
        """Queue the block unless the queue is full. The stage sees a refused block as a gap."""
        if self._waited_s() > (_HUNG_S if self._has_answered else _STARTING_S) and not self._hung:
            self._hung = True
            self._kill()
        if self._blocks.qsize() >= _MAX_WAITING_BLOCKS:
            return False
        self._blocks.put(block)
        return True

    def close(self) -> None:
        """Finish what is queued, and publish the events and intervals that are still open."""
        self._closing.set()
        self._blocks.put(None)
        self._thread.join(_FINISHING_S)
        while self._thread.is_alive():
            self._kill()
            self._thread.join(1)

    def _waited_s(self) -> float:
        since_s = self._writing_since_s
        return 0 if since_s is None else time.monotonic() - since_s

    def _kill(self) -> None:
        if process := self._process:
            process.kill()

    def _supervise(self) -> None:
        if before := self._after:
            self._after = None
            before.close()
            same_meters = before._plan.channels == self._plan.channels
            self._energy = before._energy if same_meters else None
        backoff = Backoff()
        while True:
            started_ns = time.monotonic_ns()
            ending = self._run_process()
            if self._closing.is_set():
                return
            self._has_failed = True
            news = (
                f"The power-quality process {'hung' if self._hung else ending}; starting another."
            )
            self._incidents.note("worker_hung" if self._hung else "worker_crashed", news)
            if self._closing.wait(backoff.pause_ns(time.monotonic_ns() - started_ns) / NS_PER_S):
                return

    def _run_process(self) -> str:
        """Tell how it ended."""
        self._hung = False
        try:
            self._process = process = subprocess.Popen(
                [sys.executable, "-P", "-m", "pmu.daemon.worker_main"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                start_new_session=True,  # Ctrl-C is for the daemon, which then lets it finish
            )
        except OSError as error:
            return f"cannot start: {error.strerror}"
        with suppress(OSError):  # at the daemon's real-time priority, it would hold up frames
            os.sched_setscheduler(process.pid, os.SCHED_OTHER, os.sched_param(0))
        receiver = threading.Thread(target=self._receive, args=[process], name="results")
        receiver.daemon = True
        receiver.start()
        self._send(process)
        receiver.join()
        self._has_answered, code = False, process.wait()
        return f"ended with status {code}" if code >= 0 else f"ended: {signal.strsignal(-code)}"

    def _send(self, process: "subprocess.Popen[bytes]") -> None:
        assert process.stdin
        with suppress(BrokenPipeError), process.stdin as pipe:
            pickle.dump((self._plan, self._energy), pipe)
            while block := self._blocks.get():
                behind = self._blocks.qsize() > _MAX_WAITING_BLOCKS // 2
                self._writing_since_s = time.monotonic()
                pickle.dump((block, behind), pipe)
                pipe.flush()
                self._writing_since_s = None
        self._writing_since_s = None

    def _receive(self, process: "subprocess.Popen[bytes]") -> None:
        assert process.stdout
        with process.stdout as pipe, suppress(EOFError, pickle.UnpicklingError):
            while True:
                self._publish(record := pickle.load(pipe))
                self._has_answered, self._has_failed = True, False
                if isinstance(record, SpectrumReport):
                    self._energy = record.energy
