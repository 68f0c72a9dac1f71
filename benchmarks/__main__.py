"""Runs benchmarks by name, each in a process of its own and with BLAS on one thread."""

import argparse
import os
import subprocess
import sys

USUAL = ("peer", "kernels", "codec", "daemon", "growth", "vectors")
OTHERS = ("day", "recordings", "components", "service", "history", "modes", "fit", "time_base")


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        default=USUAL,
        metavar="NAME",
        help=f"by default {', '.join(USUAL)}; or {', '.join(OTHERS)}",
    )
    names = parser.parse_args().names
    if unknown := [name for name in names if name not in USUAL + OTHERS]:
        parser.error(f"there is no benchmark named {unknown[0]}")
    environment, failed = os.environ | {"OPENBLAS_NUM_THREADS": "1"}, []
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed program has its bytecode
    for name in names:
        print(f"\n## {name}\n", flush=True)
        if subprocess.call([sys.executable, "-m", f"benchmarks.{name}"], env=environment):
            failed.append(name)
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


main()
