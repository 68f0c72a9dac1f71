"""The read-only HTTP server: `/metrics` and `/healthz`."""

import io
import socket
import threading
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from prometheus_client import generate_latest

from pmu.config.outputs import HttpTable
from pmu.outputs.access import AllowList
from pmu.outputs.incidents import Incident
from pmu.outputs.listening import endpoint, listen
from pmu.outputs.metrics import make_registry
from pmu.outputs.state import State
from pmu.timebase.clock import Clock
from pmu.timebase.mapping import NS_PER_S

_MAX_REQUEST_BYTES = 2**16
_LONGEST_VISIT_NS = 10 * NS_PER_S
_POLL_S = 0.1
_TEXT = "text/plain; charset=utf-8"
_METRICS = "text/plain; version=0.0.4; charset=utf-8"


class HttpServer(ThreadingHTTPServer):
    """When it is full, the oldest visit ends, so that slow clients cannot lock out a scrape."""

    def __init__(self, settings: HttpTable, state: State, clock: Clock) -> None:
        listener = listen("outputs.http", settings)
        super().__init__(listener.getsockname(), _Handler, bind_and_activate=False)
        self.socket.close()
        self.socket = listener
        self.url = f"http://{endpoint(*listener.getsockname()[:2])}"
        self._clock = clock
        self._visits: dict[socket.socket, tuple[str, int]] = {}  # host and start, oldest first
        self._visits_lock = threading.Lock()
        self._rendering = threading.Lock()  # one thread at a time competes with the frames
        self.update(settings, state)
        threading.Thread(
            target=self.serve_forever, args=[_POLL_S], name="http", daemon=True
        ).start()

    def update(self, settings: HttpTable, state: State) -> None:
        self._state, self._registry = state, make_registry(state)
        self._hosts, self._max_clients = AllowList(settings.allow), settings.max_clients

    def close(self) -> None:
        self.shutdown()
        self.server_close()

    def answer(self, request: socket.socket, path: str) -> tuple[HTTPStatus, str, bytes]:
        state = self._state
        if path == "/metrics":
            with self._rendering:
                if request not in self._visits:  # or a flood would pile up threads here
                    raise ConnectionAbortedError
                return HTTPStatus.OK, _METRICS, generate_latest(self._registry)
        if path == "/healthz" and (problem := state.problem):
            return HTTPStatus.SERVICE_UNAVAILABLE, _TEXT, f"{problem}\n".encode()
        if path == "/healthz":
            return HTTPStatus.OK, _TEXT, b"ok\n"
        index = f"{state.station}: {state.source.description}\n/metrics\n/healthz\n"
        return HTTPStatus.OK if path == "/" else HTTPStatus.NOT_FOUND, _TEXT, index.encode()

    def verify_request(self, request: Any, client_address: Any) -> bool:
        if (host := client_address[0]) not in self._hosts:
            self.note("http_refused", host, "is refused: its address is not in allow")
            return False
        with self._visits_lock:
            while len(self._visits) >= self._max_clients:
                self._cut_off(next(iter(self._visits)))
            self._visits[request] = host, self._clock.monotonic_ns()
        return True

    def service_actions(self) -> None:
        overdue_ns = self._clock.monotonic_ns() - _LONGEST_VISIT_NS
        with self._visits_lock:
            for request, (_, started_ns) in list(self._visits.items()):
                if started_ns < overdue_ns:
                    self._cut_off(request)

    def finish_request(self, request: Any, client_address: Any) -> None:
        with suppress(OSError):
            super().finish_request(request, client_address)

    def shutdown_request(self, request: Any) -> None:
        with self._visits_lock:
            self._visits.pop(request, None)
        super().shutdown_request(request)

    def note(self, kind: Incident, host: str, what: str) -> None:
        self._state.service.incidents.note(kind, f"HTTP client {host} {what}.", host)

    def _cut_off(self, request: socket.socket) -> None:
        host, _ = self._visits.pop(request)
        with suppress(OSError):
            request.shutdown(socket.SHUT_RDWR)
        self.note("http_slow", host, "is too slow, and is cut off")


class _Handler(BaseHTTPRequestHandler):
    server: HttpServer

    def handle(self) -> None:
        """The base class would keep megabytes of headers."""
        head, line = bytearray(), b"?"
        while line.strip() and len(head) < _MAX_REQUEST_BYTES:
            head += (line := self.rfile.readline(_MAX_REQUEST_BYTES))
        self.rfile.close()
        if len(head) >= _MAX_REQUEST_BYTES:
            self.server.note("http_refused", self.client_address[0], "sent too long a request")
        else:
            self.rfile = io.BytesIO(head)
            self.handle_one_request()

    def do_GET(self) -> None:
        status, content_type, body = self.server.answer(self.request, self.path.partition("?")[0])
        self.send_response(status)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    def do_HEAD(self) -> None:
        self.do_GET()

    def log_message(self, format: str, *args: Any) -> None:
        pass  # a line for each scrape would bury the journal
