"""From what a source measures to the plan's channels, in primary units."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pmu.stream.block import Block


class Calibration:
    def __init__(self, inputs: Sequence[int], ratios: Sequence[float]) -> None:
        """Channel k is the source's row `inputs[k]` times `ratios[k]`."""
        self._inputs = np.array(inputs)
        self._ratios = np.array(ratios)[:, None]

    def process(self, block: Block) -> Block:
        return replace(block, samples=block.samples[self._inputs] * self._ratios)
