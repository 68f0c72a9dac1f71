"""How long to wait before starting again what has failed: a device, or a process."""

from pmu.core.utc import NS_PER_S

_FIRST_PAUSE_NS, _LONGEST_PAUSE_NS = NS_PER_S // 10, 30 * NS_PER_S
_HEALTHY_NS = 60 * NS_PER_S  # a run this long earns the short pause again


class Backoff:
    def __init__(self) -> None:
        self._next_ns = _FIRST_PAUSE_NS

    def pause_ns(self, ran_ns: int) -> int:
        """After a run of that length. It doubles with each failure."""
        pause_ns = _FIRST_PAUSE_NS if ran_ns > _HEALTHY_NS else self._next_ns
        self._next_ns = min(2 * pause_ns, _LONGEST_PAUSE_NS)
        return pause_ns
