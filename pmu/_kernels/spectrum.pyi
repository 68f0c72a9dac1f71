from pmu.core.arrays import Bools, Complexes, Floats, Indices

def cycle_changes(cycles: Floats, mean_squares: Floats, changes: Floats) -> None: ...
def pair_products(rows: Floats, pairs: Indices, out: Floats) -> None: ...
def subgroups(
    spectrum: Complexes,
    cycles: int,
    power: Floats,
    harmonics: Floats,
    interharmonics: Floats,
    distortion: Floats,
    present: Bools,
) -> None: ...
def harmonic_angles(
    spectrum: Complexes, cycles: int, present: Bools, reference: int, out: Floats
) -> None: ...
def accumulate(
    values: Floats, squares: Bools, weight: float, totals: Floats, weights: Floats
) -> None: ...
