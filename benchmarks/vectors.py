"""Builds the kernels afresh, and shows which vector instructions the compiler gave them.

A row for each function that is chosen at run time: its packed arithmetic in the AVX2 version and in
the version for any x86-64. ARM64 is counted too, if its cross compiler is installed. Needs x86-64.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

_ARM = "aarch64-linux-gnu-"
_SERIAL = "flicker.square_and_filter"  # each sample needs the last; it gains from fused products
_X86_PACKED = re.compile(r"\tv?(add|sub|mul|min|max|cmp\w*|fn?m\w+)pd ")
_ARM_PACKED = re.compile(r"\tf(add|sub|mul|ml[as]|cm\w+)\tv\d+\.2d")


def build(folder: Path, prefix: str = "") -> str:
    """Gives the compiler's report on the loops that it vectorised by itself."""
    compiler = f"{prefix}gcc"
    environment = {"CC": compiler, "LDSHARED": f"{compiler} -shared"}
    environment["CFLAGS"] = "-fopt-info-vec-optimized"
    places = ("--build-lib", str(folder), "--build-temp", str(folder / "objects"))
    command = [sys.executable, "setup.py", "--quiet", "build_ext", "--force", "-j2", *places]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return done.stderr


def packed(folder: Path, pattern: re.Pattern[str], prefix: str = "") -> Counter[str]:
    """By function, as `module.name`, with the compiler's suffix if it has one."""
    counts = Counter[str]()
    for library in sorted(folder.rglob("*.so")):
        module, name = library.name.partition(".")[0], ""
        command = [f"{prefix}objdump", "--disassemble", "--no-show-raw-insn", str(library)]
        for line in subprocess.check_output(command, text=True).splitlines():
            if start := re.match(r"\w+ <(.*)>:", line):
                name = f"{module}.{start[1].rpartition(f'{len(module)}{module}_')[2]}"
            counts[name] += bool(pattern.search(line))
    return counts


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        report = build(folder := Path(scratch, "x86"))
        x86 = packed(folder, _X86_PACKED)
        if has_arm := bool(shutil.which(f"{_ARM}gcc")):
            build(folder := Path(scratch, "arm"), _ARM)
            arm = packed(folder, _ARM_PACKED, _ARM)
    wide = {
        name: count for name, count in x86.items() if name.endswith((".arch_x86_64_v3", ".fma"))
    }
    print("| Function | AVX2 | Any x86-64 |")
    for name, count in wide.items():
        plain = name.rpartition(".")[0]
        print(f"| {plain} | {count} | {x86[f'{plain}.default']} |")
    loops = report.count("loop vectorized using 32 byte")
    print(f"Besides those written in lanes, the compiler reports {loops} loops in 32-byte vectors.")
    if has_arm:
        modules = Counter[str]()
        for name, count in arm.items():  # there, most are inlined into their callers
            modules[name.partition(".")[0]] += count
        print("ARM64 builds, with:", ", ".join(f"{k} {n}" for k, n in modules.items() if n))
    if not wide or any(not count and not name.startswith(_SERIAL) for name, count in wide.items()):
        sys.exit("A function has no vector instructions.")


if __name__ == "__main__":
    main()
