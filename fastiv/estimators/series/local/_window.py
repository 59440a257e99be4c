"""Kernel weights around one value of a variable."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...._errors import FastIVError
from ...._types import Floats
from ....rows.blocks import Block, Layout
from ....rows.sample import Sample
from ....smoothing.kernel_functions import Kernel


@dataclass(frozen=True)
class Window:
    name: str
    at: float
    kernel: Kernel
    bandwidth: float | None  # None selects the rows equal to `at`
    slope: float  # of the boundary kernel's linear factor; zero away from the ends

    def _weigh(self, block: Block) -> Block:
        offset = block[self.name] - self.at
        if self.bandwidth is None:
            return block.take(offset == 0)
        near = np.abs(offset) < min(self.kernel.reach, 6) * self.bandwidth
        block = block.take(near)
        return replace(block, weights=block.weigh(self.kernel(offset[near] / self.bandwidth)))

    def _tilt(self, scale: float, block: Block) -> Floats:
        return scale * (1 + self.slope * (block[self.name] - self.at))

    def positive(self, sample: Sample, layout: Layout) -> Sample:
        """The rows in the window under the plain kernel."""
        try:
            return sample.restricted(self._weigh, layout)
        except FastIVError:
            if sample.reduce(lambda block: len(self._weigh(block))):
                raise
            raise FastIVError(
                f"No row has {self.name!r} at or near the value asked for. Change `at`, or widen "
                "the bandwidth."
            ) from None

    def signed(self, positive: Sample) -> Sample:
        """The same rows and total weight under the boundary kernel."""
        if not self.slope:
            return positive
        mass = 1 + self.slope * (positive.mean(self.name) - self.at)
        if mass < 0.01:
            raise FastIVError(
                f"Too few rows lie near this end of {self.name!r}; widen the bandwidth."
            )
        return positive.reweighed(partial(self._tilt, 1 / mass))

    def __call__(self, sample: Sample) -> Sample:
        return self.signed(self.positive(sample, sample.layout))
