"""The measuring stages. The daemon, `pmu analyze` and `pmu conformance` take them from here."""

from collections.abc import Iterable, Iterator

from pmu.phasor.frames import PhasorRun
from pmu.plan import Plan
from pmu.records import PhasorFrame, SpectrumReport
from pmu.spectrum.windows import SpectrumRun
from pmu.stream.block import Block
from pmu.stream.stage import Stage


class Pipeline:
    """Each stage takes the same blocks and shares no state, so each can have its own thread."""

    def __init__(self, plan: Plan) -> None:
        self.phasors: Stage[PhasorFrame] = Stage(plan, PhasorRun)
        self.spectrum: Stage[SpectrumReport] = Stage(plan, SpectrumRun)

    def run(self, blocks: Iterable[Block]) -> Iterator[PhasorFrame | SpectrumReport]:
        """Run every stage in this thread, to the end of the samples."""
        for block in blocks:
            yield from self.phasors.process(block)
            yield from self.spectrum.process(block)
        yield from self.phasors.finish()
        yield from self.spectrum.finish()
