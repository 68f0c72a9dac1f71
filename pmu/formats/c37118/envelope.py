"""What every frame has around its body, and how to find frames in a stream of bytes."""

import struct
from binascii import crc_hqx
from dataclasses import dataclass
from enum import IntEnum

from pmu.timebase.mapping import NS_PER_S

TIME_BASE = 1_000_000

_SYNC = 0xAA
_HEAD = struct.Struct(">BBHHII")
_CRC_BYTES = 2
_CRC_START = 0xFFFF
# The 2011 edition keeps version 1 for the frame types of 2005, and every reader accepts it.
_VERSION = 1


class FrameType(IntEnum):
    DATA = 0
    HEADER = 1
    CFG1 = 2
    CFG2 = 3
    COMMAND = 4


class Command(IntEnum):
    STOP = 1
    START = 2
    SEND_HEADER = 3
    SEND_CFG1 = 4
    SEND_CFG2 = 5


@dataclass(frozen=True)
class Frame:
    frame_type: int
    idcode: int
    body: bytes


def encode(frame: Frame, time_ns: int, time_flags: int) -> bytes:
    ticks = (time_ns * TIME_BASE + NS_PER_S // 2) // NS_PER_S
    second, fraction = divmod(ticks, TIME_BASE)
    size = _HEAD.size + len(frame.body) + _CRC_BYTES
    kind = frame.frame_type << 4 | _VERSION
    data = _HEAD.pack(_SYNC, kind, size, frame.idcode, second, time_flags << 24 | fraction)
    data += frame.body
    return data + crc_hqx(data, _CRC_START).to_bytes(_CRC_BYTES)


class FrameSplitter:
    """Takes bytes cut anywhere, and gives the frames whose checksum is good."""

    def __init__(self, max_frame_bytes: int) -> None:
        self._max_frame_bytes = max_frame_bytes
        self._pending = bytearray()

    def feed(self, data: bytes) -> list[Frame]:
        pending = self._pending
        pending += data
        frames = []
        # A start whose frame is not whole yet may be false, so the search goes on past it.
        unfinished = None
        start = pending.find(_SYNC)
        while start >= 0:
            size = int.from_bytes(pending[start + 2 : start + 4])
            possible = _HEAD.size + _CRC_BYTES <= size <= self._max_frame_bytes
            if start + 4 > len(pending) or (possible and start + size > len(pending)):
                unfinished = start if unfinished is None else unfinished
            elif possible and crc_hqx(pending[start : start + size], _CRC_START) == 0:
                _, kind, _, idcode, _, _ = _HEAD.unpack_from(pending, start)
                body = bytes(pending[start + _HEAD.size : start + size - _CRC_BYTES])
                frames.append(Frame(kind >> 4, idcode, body))
                start += size - 1
                unfinished = None
            start = pending.find(_SYNC, start + 1)

        del pending[:unfinished]  # all of it, if no frame is unfinished
        return frames
