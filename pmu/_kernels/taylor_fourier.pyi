from pmu.arrays import Floats

def fit(
    samples: Floats,
    first: int,
    count: int,
    start: float,
    step: float,
    weights: Floats,
    cycles: float,
    basis: Floats,
    weighted: Floats,
    gram: Floats,
    out: Floats,
) -> None: ...
