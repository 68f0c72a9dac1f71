"""How the records lay out a load's power and energy."""

import math

from pmu.core.arrays import Floats

# The columns of a load's power. `LIVE` is 1 if its voltage and its current have a fundamental.
ACTIVE, REACTIVE, APPARENT, FUNDAMENTAL_ACTIVE, LIVE = range(5)
ENERGY_COLUMNS = (
    "active_import",
    "active_export",
    "reactive_import",
    "reactive_export",
    "apparent",
    "hours",  # for which the power was known
)


def power_factors(row: Floats) -> tuple[float, float]:
    """P / S, and the same for the fundamental. Both take the sign of the active power."""
    active, reactive, apparent, fundamental_active, live = row.tolist()
    fundamental_apparent = math.hypot(fundamental_active, reactive)
    if not (live > 0 and apparent > 0 and fundamental_apparent > 0):
        return math.nan, math.nan
    return active / apparent, fundamental_active / fundamental_apparent
