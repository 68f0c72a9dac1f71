"""Keeps slow work off the interpreter's lock while a frame is on its way out."""

import time

_FRAME_S = 0.004  # from the samples' arrival to the last client, with time to spare


class Courtesy:
    """Each kernel and each send gives the lock away, and a busy thread is slow to give it back."""

    def __init__(self) -> None:
        self._busy_until_s = 0.0

    def note_samples(self) -> None:
        self._busy_until_s = time.monotonic() + _FRAME_S

    def give_way(self) -> None:
        """For other threads to call between small steps."""
        if (left_s := self._busy_until_s - time.monotonic()) > 0:
            time.sleep(left_s)
