"""Reads the configuration again, away from the frames, and decides when it takes effect."""

import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path

from pmu.config.station import Station, load_station
from pmu.core.errors import DeviceBusyError, InputError, explain
from pmu.core.utc import NS_PER_S
from pmu.daemon.servers import Servers, try_ports
from pmu.daemon.setup import Setup
from pmu.formats.c37118.status import CHANGE_NOTICE_S
from pmu.outputs import systemd
from pmu.outputs.state import Service
from pmu.timebase.clock import Clock

log = logging.getLogger(__name__)


class Reloader:
    def __init__(self, path: Path | None, clock: Clock, servers: Servers, service: Service) -> None:
        self._path, self._clock, self._servers, self._service = path, clock, servers, service
        self.requested = False  # a signal handler may set it
        self._loading: Future[Station | None] | None = None
        self._waiting: Station | None = None
        self._due_ns: int | None = None

    def poll(self, running: Setup, switch: Callable[[Station], None]) -> None:
        """Called between frames. `switch` raises an error if the old configuration goes on."""
        if self.requested and not self._loading:
            self.requested = False
            systemd.notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
            self._loading = Future()
            arguments = [self._loading, running.station]
            threading.Thread(target=self._load, args=arguments, name="reload", daemon=True).start()
        if self._loading and self._loading.done():
            loaded, self._loading = self._loading, None
            if error := loaded.exception():
                self._refuse(error)
            else:
                self._give_notice(loaded.result(), running)
            systemd.notify("READY=1")
        if self._due_ns is None or self._loading or self._clock.monotonic_ns() < self._due_ns:
            return
        station, self._waiting, self._due_ns = self._waiting, None, None
        for stream in running.state.streams:
            stream.changing = False
        try:
            switch(station or self._load_with_the_device(running))
        except (InputError, OSError) as error:
            self._refuse(error)
        else:
            log.info("The new configuration is in effect.")

    def _load(self, result: Future[Station | None], running: Station) -> None:
        """None if its device is busy, which may be because we have it."""
        try:
            station = load_station(self._path, self._clock, running)
            try_ports(station, running)
            result.set_result(station)
        except DeviceBusyError:
            result.set_result(None)
        except Exception as error:  # a driver's bug too must leave the old configuration running
            result.set_exception(error)

    def _load_with_the_device(self, running: Setup) -> Station:
        running.acquisition.supervisor.restart("the new configuration needs the device")
        return load_station(self._path, self._clock, running.station)

    def _give_notice(self, station: Station | None, running: Setup) -> None:
        self._service.reload_refusal = None
        digests = {each.c37118.idcode: each.digest for each in station.streams} if station else {}
        noticed = False
        for stream in running.state.streams:
            server = self._servers.c37118.get(stream.idcode)
            changes = digests.get(stream.idcode) != stream.settings.digest
            stream.changing = bool(changes and server and server.has_audience)
            noticed |= stream.changing
        self._waiting = station
        self._due_ns = self._clock.monotonic_ns() + noticed * CHANGE_NOTICE_S * NS_PER_S
        if noticed:
            log.info(
                "The new configuration takes effect in %d s, as clients are told.", CHANGE_NOTICE_S
            )

    def _refuse(self, error: BaseException) -> None:
        self._service.reload_refusal = reason = explain(error)
        log.error("The old configuration stays: %s", reason)
