"""The daemon's loop: read, measure, publish."""

import logging
import math
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Self

from pmu.config.station import Station
from pmu.daemon.worker import Worker
from pmu.formats.text import printable
from pmu.outputs import systemd
from pmu.outputs.c37118 import C37118Server
from pmu.outputs.http import HttpServer
from pmu.outputs.state import State
from pmu.outputs.zeromq import ZeromqPublisher
from pmu.pipeline import Pipeline
from pmu.records import PhasorFrame, SpectrumReport
from pmu.timebase.clock import Clock
from pmu.timebase.mapping import NS_PER_S

_LONGEST_READ_S = 0.05

log = logging.getLogger(__name__)


class Daemon:
    """Entering opens every port, or none. `run` then measures."""

    def __init__(self, station: Station, clock: Clock) -> None:
        self._station = station
        self._clock = clock
        self._pipeline = Pipeline(station.plan)
        self._c37118: C37118Server | None = None
        self._zeromq: ZeromqPublisher | None = None
        self.state = State(station.name, station.plan, station.source.info, clock)
        self.endpoints: dict[str, str] = {}

    def __enter__(self) -> Self:
        outputs, state = self._station.outputs, self.state
        with ExitStack() as stack:
            if outputs.c37118.enabled:
                self._c37118 = stack.enter_context(closing(C37118Server(outputs.c37118, state)))
                self.endpoints["C37.118"] = f"{self._c37118.url}  IDCODE {outputs.c37118.idcode}"
            if outputs.zeromq.enabled:
                self._zeromq = stack.enter_context(closing(ZeromqPublisher(outputs.zeromq, state)))
                self.endpoints["ZeroMQ"] = f"{self._zeromq.url}  topics phasor, spectrum, status"
            if outputs.http.enabled:
                http = stack.enter_context(closing(HttpServer(outputs.http, state)))
                self.endpoints["Metrics"] = f"{http.url}/metrics"
            self._open_outputs = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._open_outputs.close()

    def run(self, should_stop: Callable[[], bool], duration_s: float | None = None) -> None:
        """Measure until told to stop, or the duration is over, or the source ends."""
        source, phasors = self._station.source, self._pipeline.phasors
        longest_read = math.ceil(_LONGEST_READ_S * source.info.sample_rate_hz)
        with ExitStack() as stack:
            worker = Worker(self._pipeline.spectrum, self._publish_report)
            stack.callback(worker.close)
            source.start()
            stack.callback(source.stop)
            systemd.notify("READY=1", f"STATUS=Measuring: {printable(source.info.description)}")
            stack.callback(systemd.notify, "STOPPING=1")

            started_ns = now_ns = self._clock.now_ns()
            while not should_stop() and (now_ns - started_ns) / NS_PER_S < (duration_s or math.inf):
                # Each read ends on the sample that completes a frame, for the least latency.
                if (raw := source.read(min(phasors.samples_wanted, longest_read))) is None:
                    log.info("The source has ended.")
                    break
                block = self._station.calibration.process(raw)
                for frame in phasors.process(block):
                    self._publish_frame(frame)
                if not worker.offer(block):
                    self.state.counters.dropped_blocks += 1

                before_ns, now_ns = now_ns, self._clock.now_ns()
                if self._zeromq and now_ns // NS_PER_S != before_ns // NS_PER_S:
                    self._zeromq.publish_status()

    def _publish_frame(self, frame: PhasorFrame) -> None:
        if self._c37118:
            self._c37118.publish_frame(frame)
        if self._zeromq:
            self._zeromq.publish_frame(frame)
        if skipped := self.state.count_frame(frame):
            log.warning("%d frames were lost to a gap in the samples.", skipped)

    def _publish_report(self, report: SpectrumReport) -> None:
        if self._zeromq:
            self._zeromq.publish_report(report)
        self.state.count_report(report)
