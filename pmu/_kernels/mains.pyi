from pmu.core.arrays import Complexes, Floats
from pmu.core.records import PhasorFrame

def mean_frequency(
    frames: list[PhasorFrame], start_ns: int, cycles: float, usual_s: float
) -> tuple[float, int]: ...
def steady_frequencies(
    frames: list[PhasorFrame], start_ns: int, step_s: float, held_hz: float, out: Floats
) -> tuple[float, int]: ...
def turns_between(earlier: Complexes, later: Complexes, phases: int) -> float: ...
