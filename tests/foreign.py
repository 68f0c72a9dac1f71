"""The frames of another vendor's PMU, made with none of our code."""

import struct
from binascii import crc_hqx

SECOND = 1_700_000_000
GOOD = 1 << 6  # a STAT of the 2011 edition
CHANGING = GOOD | 1 << 10


def envelope(kind, body, fraction=0, idcode=9, second=SECOND):
    data = struct.pack(">BBHHII", 0xAA, kind << 4 | 1, len(body) + 16, idcode, second, fraction)
    return data + body + struct.pack(">H", crc_hqx(data + body, 0xFFFF))


def cfg2(names=("VA",), steps=1000, count=0, time_base=1_000_000, rate=50, idcode=9):
    """Integers, polar, with one analog. A count of a phasor is `steps` times 1e-5 V."""
    body = struct.pack(">IH16s5H", time_base, 1, b"FIELD".ljust(16), idcode, 1, len(names), 1, 0)
    body += b"".join(name.encode("latin-1").ljust(16, b"\0") for name in (*names, "TAP"))
    body += struct.pack(">I", steps) * len(names) + struct.pack(">IHHh", 77, 1, count, rate)
    return envelope(3, body, idcode=idcode)


def cfg3(name="Шина 1 фаза A", pieces=1):
    """The same stream. A count is 0.5 V, the angle 0.1 rad too high, and the analog 2 x + 1."""
    names = [bytes([len(text)]) + text for text in (b"FIELD", name.encode(), b"TAP")]
    body = struct.pack(">IH", 1_000_000, 1) + names[0] + struct.pack(">H16x4H", 9, 1, 1, 1, 0)
    body += names[1] + names[2] + struct.pack(">HBBffff", 0, 4, 0, 0.5, 0.1, 2, 1)
    body += struct.pack(">3fciiHHh", 0, 0, 0, b"M", 0, 0, 1, 0, 50)
    size = -(-len(body) // pieces)
    indices = [*range(1, pieces), 0xFFFF] if pieces > 1 else [0]
    return [
        envelope(5, struct.pack(">H", i) + body[n * size :][:size]) for n, i in enumerate(indices)
    ]


def data(slot, counts=(10_000,), stat=GOOD, angle=5000, millihertz=-70, idcode=9):
    phasors = b"".join(struct.pack(">Hh", each, angle) for each in counts)
    body = struct.pack(">H", stat) + phasors + struct.pack(">3h", millihertz, 25, 12)
    return envelope(0, body, slot % 50 * 20_000, idcode, SECOND + slot // 50)


def run(first, end, **values):
    return b"".join(data(slot, **values) for slot in range(first, end))
