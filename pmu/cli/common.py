"""What the file commands share: option checks, progress, and a clean end on SIGTERM."""

import signal
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated

import typer

from pmu.errors import InputError

if TYPE_CHECKING:
    from pmu.stream.block import Block, Watcher

Force = Annotated[bool, typer.Option("--force", help="Replace files that already exist.")]
FrameRate = Annotated[
    int | None,
    typer.Option("--rate", metavar="N", help="Frames per second. [default: nominal frequency]"),
]


def check_range(option: str, value: float | None, least: float, most: float) -> None:
    if value is not None and not least <= value <= most:
        allowed = f"from {least:.12g} up to {most:.12g}"
        raise InputError(f"{option}: {value:g} is not allowed; expected a number {allowed}")


def check_choice(option: str, value: object, allowed: Iterable[object]) -> None:
    if value is not None and value not in allowed:
        choices = " or ".join(map(str, allowed))
        raise InputError(f"{option}: {value} is not available; expected {choices}")


@contextmanager
def progress(label: str, total_samples: int) -> Iterator["Watcher"]:
    """A progress bar, if standard error is a terminal."""
    from rich.console import Console
    from rich.progress import Progress

    # Exit through the callers, so that they remove their drafts.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    hidden = not sys.stderr.isatty()
    with Progress(console=Console(stderr=True, quiet=hidden), transient=True) as bar:
        task = bar.add_task(label, total=total_samples)

        def watch(blocks: Iterable["Block"]) -> Iterator["Block"]:
            for block in blocks:
                yield block
                bar.advance(task, block.count)

        yield watch
