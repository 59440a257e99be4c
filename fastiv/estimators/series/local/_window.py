"""Kernel weights around one value of a variable."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...._checks import finite, positive
from ...._errors import FastIVError
from ...._types import Floats
from ....rows.blocks import Block, Layout
from ....rows.column_statistics import distinct_values
from ....rows.profile import FEW
from ....rows.sample import Sample
from ....smoothing.kernel_functions import UNIFORM, Kernel
from ....smoothing.rules_of_thumb import rule_of_thumb
from ....sources.columns import level_codes
from ....sources.conversion import read_column


@dataclass(frozen=True)
class Window:
    """The kernel weights around the value `at` of one variable."""

    name: str
    at: float
    kernel: Kernel
    bandwidth: float | None  # None selects the rows equal to `at`
    slope: float  # of the boundary kernel's linear factor; zero away from the ends

    def _weigh(self, block: Block) -> Block:
        offset = block[self.name] - self.at
        if self.bandwidth is None:
            return block.take(offset == 0)
        reach = min(self.kernel.reach, 6) * self.bandwidth
        if self.kernel == UNIFORM:  # which counts a row at its very end
            return block.take(np.flatnonzero(np.abs(offset) <= reach))
        near = np.abs(offset) < reach
        block = block.take(near)
        return replace(block, weights=block.weigh(self.kernel(offset[near] / self.bandwidth)))

    def _tilt(self, scale: float, block: Block) -> Floats:
        return scale * (1 + self.slope * (block[self.name] - self.at))

    def positive(self, sample: Sample, layout: Layout) -> Sample:
        """Return the rows in the window, weighted by the plain kernel."""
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
        """Return the same rows, with the same total weight, under the boundary kernel."""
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


def read_window(
    sample: Sample, given: str, at: Any, kernel: Kernel, bandwidth: float | None
) -> Window:
    """Check the user's options, and return the window that they describe."""
    layout = sample.layout
    name = f"C({given})" if f"C({given})" in layout.controls else given
    if given in layout.form.linear or f"C({given})" in layout.form.linear:
        raise FastIVError(
            f"The curve already varies with {given!r}, which is given. Remove its products from "
            "the bracket."
        )
    if not isinstance(name, str) or name not in layout.controls:
        raise FastIVError(
            f"given must name one of the model's controls, as in 'y ~ {given} + [x ~ w]'."
        )
    if name in layout.levels:
        if bandwidth is not None:
            raise FastIVError(f"{given!r} is categorical, so it takes no bandwidth.")
        code = level_codes(given, read_column("at", [at]), layout.levels[name])[0]
        return Window(name, code, kernel, None, 0)
    at = finite("at", at)
    low, high = sample.range(name)
    if not low <= at <= high:
        raise FastIVError(f"at={at:g} is outside the range of {given!r}, {low:g} to {high:g}.")
    if low == high or (bandwidth is None and distinct_values(sample, name, FEW) is not None):
        return Window(name, at, kernel, None, 0)
    if bandwidth is None:
        bandwidth = kernel.equivalent * rule_of_thumb(sample, name)
    bandwidth = positive("bandwidth", bandwidth)
    if bandwidth > 100 * (high - low):  # the weights are flat, and have no boundary to correct
        return Window(name, at, kernel, bandwidth, 0)
    level, tilt = kernel.boundary_tilt((low - at) / bandwidth, (high - at) / bandwidth)
    slope = float(tilt / level)
    return Window(name, at, kernel, bandwidth, slope / bandwidth if abs(slope) > 1e-6 else 0)
