from pmu.arrays import Floats, Indices

def cycle_means(
    samples: Floats, rows: Indices, first: int, count: int, start: float, step: float, out: Floats
) -> None: ...
