from pmu.arrays import Floats, Indices

def apply(
    samples: Floats,
    rows: Indices,
    first: int,
    count: int,
    start_s: float,
    step_s: float,
    carrier_hz: float,
    filters: Floats,
    length_s: float,
    out: Floats,
) -> None: ...
