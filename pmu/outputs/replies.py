"""What the HTTP server sends."""

from collections.abc import Callable
from http import HTTPStatus
from typing import BinaryIO, NamedTuple


class Reply(NamedTuple):
    status: HTTPStatus
    headers: dict[str, str]
    write: Callable[[BinaryIO], object]
    size_bytes: int
    exact: bool = True  # or else the size is not told


def reply_of(body: bytes, content_type: str, status: HTTPStatus = HTTPStatus.OK) -> Reply:
    return Reply(status, {"Content-Type": content_type}, lambda out: out.write(body), len(body))


def text_reply(status: HTTPStatus, line: str) -> Reply:
    return reply_of(f"{line}\n".encode(), "text/plain; charset=utf-8", status)


NOT_FOUND = text_reply(HTTPStatus.NOT_FOUND, "not found; try /, /metrics or /healthz")
