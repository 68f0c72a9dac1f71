"""Runs the power-quality stage in a process of its own, behind a bounded queue."""

import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress

from pmu.plan import Plan
from pmu.records import QualityRecord
from pmu.stream.block import Block

_MAX_WAITING_BLOCKS = 600  # about ten seconds, with one stream
_PATIENCE_S = 20  # for it to finish what is queued


class Worker:
    """Once half the queue is full, the components are left out until it has caught up."""

    def __init__(self, plan: Plan, publish: Callable[[QualityRecord], None]) -> None:
        self._publish = publish
        self._blocks: queue.SimpleQueue[Block | None] = queue.SimpleQueue()
        self._failure: Exception | None = None
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "pmu.daemon.worker_main"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            start_new_session=True,  # Ctrl-C is for the daemon, which then lets it finish
        )
        self.pid = self._process.pid
        self._sender = threading.Thread(target=self._send, args=[plan], name="feed", daemon=True)
        self._receiver = threading.Thread(target=self._receive, name="results", daemon=True)
        self._sender.start()
        self._receiver.start()

    def offer(self, block: Block) -> bool:
        """Queue the block unless the queue is full. The stage sees a refused block as a gap."""
        if not self._receiver.is_alive():
            raise RuntimeError("the power-quality process has failed") from self._failure
        if self._blocks.qsize() >= _MAX_WAITING_BLOCKS:
            return False
        self._blocks.put(block)
        return True

    def close(self) -> None:
        """Finish what is queued, and publish the events and intervals that are still open."""
        self._blocks.put(None)
        self._receiver.join(_PATIENCE_S)
        self._process.kill()
        self._process.wait()
        self._sender.join()
        self._receiver.join()

    def _send(self, plan: Plan) -> None:
        assert self._process.stdin
        with suppress(BrokenPipeError), self._process.stdin as pipe:
            pickle.dump(plan, pipe)
            while block := self._blocks.get():
                behind = self._blocks.qsize() > _MAX_WAITING_BLOCKS // 2
                pickle.dump((block, behind), pipe)
                pipe.flush()

    def _receive(self) -> None:
        assert self._process.stdout
        with self._process.stdout as pipe:
            try:
                while True:
                    self._publish(pickle.load(pipe))
            except Exception as error:  # the pipe's end too; raised again if more is offered
                self._failure = error
