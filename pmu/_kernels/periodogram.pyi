from pmu.core.arrays import Complexes, Floats

def square(spectrum: Complexes, factor: float, out: Floats) -> None: ...

class Floor:
    def __init__(
        self, levels: Floats, medians: Floats, width: float, scale: float, least: float
    ) -> None: ...
    def plain(self, bins: Floats, out: Floats) -> None: ...
    def wary(self, bins: Floats, out: Floats) -> None: ...
    def peaks(
        self,
        spectrum: Complexes,
        least_ratio: float,
        level_gain: float,
        turns_per_bin: float,
        bins: Floats,
        phasors: Complexes,
    ) -> int: ...
