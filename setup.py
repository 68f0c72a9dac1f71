"""Builds the Cython kernels, and maps `drivers` and the scenarios into the installed tree."""

from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, find_packages, setup

RELOCATED = {"pmu_drivers": "drivers", "pmu._scenarios": "config/scenarios"}
# No -ffast-math: the kernels rely on NaN to carry missing samples through.
FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math"]
# Cython's own complex arithmetic is inline, where C's calls the library for each product.
MACROS: list[tuple[str, str | None]] = [("CYTHON_CCOMPLEX", "0")]
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "cdivision": True,
    "initializedcheck": False,
    "auto_pickle": False,
    "binding": False,
}
# Cython's support for memoryviews is most of a small kernel's code, so it is compiled once.
SHARED = "pmu._kernels._shared"


def extension(name: str, source: str) -> Extension:
    return Extension(
        name, [source], define_macros=MACROS, extra_compile_args=FLAGS, depends=["cext/lanes.h"]
    )


kernels = [
    extension(f"pmu._kernels.{source.stem}", source.as_posix())
    for source in sorted(Path("cext").glob("*.pyx"))
]

setup(
    packages=[*find_packages(include=["pmu", "pmu.*"]), *RELOCATED],
    package_dir={"pmu": "pmu", **RELOCATED},
    package_data={"": ["*.html", "static/*", "*.pyi", "*.toml", "py.typed"]},
    include_package_data=False,
    ext_modules=cythonize(
        [*kernels, extension(SHARED, "cext/_shared.c")],
        shared_utility_qualified_name=SHARED,
        compiler_directives=DIRECTIVES,
    ),
)
