from pmu.arrays import Floats

def mean_squares(
    samples: Floats, periods: Floats, spacing: float, until: float, state: Floats, out: Floats
) -> int: ...
def departures(
    samples: Floats, periods: Floats, spacing: float, first: int, out: Floats
) -> None: ...
