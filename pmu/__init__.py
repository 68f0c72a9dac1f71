"""An open phasor measurement unit and power-quality analyzer.

The public Python names are `pmu.__version__` and those of `pmu.driver`. Every other module is
internal and may change in any release.
"""

__all__ = ["__version__"]
__version__ = "0.1.0"
