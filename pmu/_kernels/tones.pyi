from pmu.core.arrays import Bools, Complexes, Floats

def subtract(bins: Floats, phasors: Complexes, samples: Floats) -> None: ...
def gradient(
    bins: Floats, phasors: Complexes, residual: Floats, ramped: Floats, out: Floats
) -> None: ...
def normal_matrix(
    bins: Floats, phasors: Complexes, count: int, tapered: bool, halves: Floats, out: Floats
) -> None: ...
def move(
    bins: Floats, phasors: Complexes, step: Floats, count: int, least_gap: float, most: float
) -> None: ...
def mark_distinct(
    bins: Floats,
    phasors: Complexes,
    count: int,
    least_powers: Floats,
    least_gap: float,
    trust_in_pairs: float,
    out: Bools,
) -> int: ...
def loudest_slice(samples: Floats, slices: int) -> float: ...
