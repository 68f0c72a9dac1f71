"""Runs a slow stage beside the frames, behind a bounded queue."""

import queue
import threading
from collections.abc import Callable
from typing import Generic

from pmu.stream.block import Block
from pmu.stream.stage import Record, Stage

_MAX_WAITING_BLOCKS = 600  # about ten seconds, with one stream


class Worker(Generic[Record]):
    def __init__(self, stage: Stage[Record], publish: Callable[[Record], None]) -> None:
        self._stage = stage
        self._publish = publish
        self._blocks: queue.SimpleQueue[Block | None] = queue.SimpleQueue()
        self._failure: Exception | None = None
        self._thread = threading.Thread(target=self._work, name="worker", daemon=True)
        self._thread.start()

    def offer(self, block: Block) -> bool:
        """Queue the block unless the queue is full. The stage sees a refused block as a gap."""
        if self._failure:
            raise RuntimeError("the analysis thread has failed") from self._failure
        if self._blocks.qsize() >= _MAX_WAITING_BLOCKS:
            return False
        self._blocks.put(block)
        return True

    def close(self) -> None:
        """Finish what is queued."""
        self._blocks.put(None)
        self._thread.join()

    def _work(self) -> None:
        try:
            while block := self._blocks.get():
                for record in self._stage.process(block):
                    self._publish(record)
            for record in self._stage.finish():
                self._publish(record)
        except Exception as error:  # raised again in the frame thread
            self._failure = error
