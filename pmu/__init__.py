"""An open phasor measurement unit and power-quality analyzer.

The public Python names are those here, in `pmu.driver` and in `pmu.estimator`. Every other module
is internal and may change in any release.
"""

from typing import TYPE_CHECKING

from pmu.core.errors import InputError

if TYPE_CHECKING:
    from pmu.api import Phasors, PhasorStream, estimate_phasors

__all__ = ["InputError", "PhasorStream", "Phasors", "__version__", "estimate_phasors"]
__version__ = "0.1.0"


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from pmu import api  # late: the command line starts without NumPy

    return getattr(api, name)


def __dir__() -> list[str]:
    return __all__
