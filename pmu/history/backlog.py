"""What waits for the next commit."""

from collections.abc import Sequence
from itertools import groupby

from pmu.core.records import Aggregate, Event, PhasorFrame
from pmu.events.capture import Capture
from pmu.history.packing import Packer
from pmu.history.schema import CHUNK_NS, Description, PhasorRow
from pmu.history.writer import Entry

_FULL_BYTES = 8 * 2**20
_MAX_SALVAGED_ROWS = 10_000  # about a day


class Backlog:
    def __init__(self) -> None:
        self.captures: list[tuple[Packer, Capture]] = []
        self.clear()

    @property
    def entries(self) -> list[Entry]:
        chunks: list[Entry] = [
            ("phasors", description, PhasorRow(time_ns, bytes(packed)))
            for (description, _), (time_ns, packed) in self._chunks.items()
        ]
        return chunks + self._rows

    @property
    def urgent(self) -> bool:
        """An event is worth a commit of its own."""
        return self._has_event or bool(self.captures) or self._bytes > _FULL_BYTES

    def add_frames(self, packer: Packer, frames: Sequence[PhasorFrame]) -> None:
        for slot, some in groupby(frames, lambda frame: frame.time_ns // CHUNK_NS):
            run = list(some)
            key, packed = (packer.description, slot), packer.frames(run)
            self._chunks.setdefault(key, (run[0].time_ns, bytearray()))[1].extend(packed)
            self._bytes += len(packed)
        self._frame_count += len(frames)

    def add(self, packer: Packer, record: Aggregate | Event) -> None:
        if isinstance(record, Event):
            self._rows.append(("events", packer.description, packer.event(record)))
            self._has_event = True
        else:
            row = packer.aggregate(record)
            self._rows.append((record.interval, packer.description, row))
            self._bytes += len(row.packed_values)

    def clear(self) -> None:
        """Of all but the captures."""
        self._chunks: dict[tuple[Description, int], tuple[int, bytearray]] = {}
        self._rows: list[Entry] = []
        self._bytes = self._frame_count = 0
        self._has_event = False

    def salvage(self) -> int:
        """A commit has failed. Keep what is small and lasting for the next; tell what is lost."""
        count = self._frame_count + len(self._rows) + len(self.captures[1:])
        kept = [entry for entry in self._rows if entry[0] != "3s"][-_MAX_SALVAGED_ROWS:]
        self.clear()
        self._rows, self.captures = kept, self.captures[-1:]
        return count - len(kept)
