from pmu.arrays import Floats

def fit(
    samples: Floats,
    first: int,
    count: int,
    start: float,
    step: float,
    window: Floats,
    cycles: float,
    basis: Floats,
    weighted: Floats,
    gram: Floats,
    out: Floats,
) -> None: ...
def cycle_means(
    samples: Floats, first: int, count: int, start: float, step: float, basis: Floats, out: Floats
) -> None: ...
