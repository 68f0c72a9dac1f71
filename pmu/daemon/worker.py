"""Runs the power-quality stage in a process of its own."""

from collections.abc import Callable

from pmu.arrays import Floats
from pmu.daemon.child import Child, Job
from pmu.outputs.incidents import Incidents
from pmu.plan import Plan
from pmu.records import QualityRecord, SpectrumReport

_SLOW_S = 2
_JOB = Job(
    name="power-quality",
    module="pmu.daemon.worker_main",
    max_waiting=600,  # about ten seconds of blocks, with one stream
    hung_s=10,
    finishing_s=20,
    crashed="worker_crashed",
    hung="worker_hung",
)


class Worker(Child):
    """Once half the queue is full, the components are left out until it has caught up.

    The stage sees a refused block as a gap. Closing publishes the events and intervals that are
    still open; a process that is replaced loses them.
    """

    def __init__(
        self,
        plan: Plan,
        publish: Callable[[QualityRecord], None],
        incidents: Incidents,
        after: "Worker | None" = None,
    ) -> None:
        self._plan, self._publish, self._before = plan, publish, after
        self._energy: Floats | None = None
        super().__init__(_JOB, self._handover, self._note, incidents, after)
        self.start()

    @property
    def problem(self) -> str | None:
        if self.has_answered and self.waited_s > _SLOW_S:
            return "the power-quality process does not respond"
        return "the power-quality process is being restarted" if self.has_failed else None

    def _handover(self) -> object:
        before, self._before = self._before, None
        if before and before._plan.channels == self._plan.channels:
            self._energy = before._energy
        return self._plan, self._energy, _JOB.max_waiting // 2

    def _note(self, record: QualityRecord) -> None:
        self._publish(record)
        if isinstance(record, SpectrumReport):
            self._energy = record.energy
