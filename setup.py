"""Builds the Cython kernels, and maps `drivers` and the scenarios into the installed tree."""

from pathlib import Path

from setuptools import Extension, find_packages, setup

RELOCATED = {"pmu_drivers": "drivers", "pmu._scenarios": "config/scenarios"}
# No -ffast-math: the kernels rely on NaN to carry missing samples through.
FLAGS = ["-O3", "-g0"]

setup(
    packages=[*find_packages(include=["pmu", "pmu.*"]), *RELOCATED],
    package_dir={"pmu": "pmu", **RELOCATED},
    package_data={"": ["*.html", "*.pyi", "*.toml", "py.typed"]},
    include_package_data=False,
    ext_modules=[
        Extension(f"pmu._kernels.{source.stem}", [source.as_posix()], extra_compile_args=FLAGS)
        for source in sorted(Path("cext").glob("*.pyx"))
    ],
)
