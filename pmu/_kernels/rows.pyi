from typing import Any

from numpy.typing import NDArray

from pmu.core.arrays import Floats, Indices

def unpack(stored: NDArray[Any], columns: Indices, scales: Floats, out: Floats) -> None: ...
def parse(text: bytes, separator: int, point: int, fields: int, out: Floats) -> bool: ...
