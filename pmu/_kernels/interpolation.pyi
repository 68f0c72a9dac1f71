from pmu.core.arrays import Floats

def interpolate(
    samples: Floats, origin: int, positions: Floats, table: Floats, out: Floats
) -> None: ...
