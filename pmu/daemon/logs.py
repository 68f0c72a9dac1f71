"""Logging that cannot block, however slowly standard error is read."""

import logging
import queue
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from logging.handlers import QueueHandler

_MAX_WAITING_LINES = 1000


class _LossyHandler(QueueHandler):
    def enqueue(self, record: logging.LogRecord) -> None:
        with suppress(queue.Full):
            super().enqueue(record)


@contextmanager
def background_logging() -> Iterator[None]:
    records: queue.Queue[logging.LogRecord | None] = queue.Queue(_MAX_WAITING_LINES)

    def write() -> None:
        while record := records.get():
            with suppress(OSError):
                print(record.getMessage(), file=sys.stderr, flush=True)

    writer = threading.Thread(target=write, name="log", daemon=True)
    writer.start()
    logger, handler = logging.getLogger("pmu"), _LossyHandler(records)
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        with suppress(queue.Full):
            records.put_nowait(None)
        writer.join(timeout=1)
