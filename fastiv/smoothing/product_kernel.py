"""A product kernel, and the interface that grid-based and pairwise kernel sums share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._types import Floats
from ..bases.evaluation import Columns
from .kernel_functions import Kernel

Power = tuple[int, ...]  # the exponents of a monomial in u = (source − target) / bandwidth


@dataclass(frozen=True)
class Product:
    """A product kernel. A bandwidth of zero marks a discrete variable, which is matched exactly."""

    kernel: Kernel
    bandwidths: Mapping[str, float]

    @property
    def smooth(self) -> list[str]:
        return [name for name, bandwidth in self.bandwidths.items() if bandwidth]

    def power(self, *names: str) -> Power:
        return tuple(names.count(name) for name in self.bandwidths)

    @property
    def peak(self) -> float:
        return self.kernel.coefficients[0] ** len(self.smooth)

    def weights(self, sources: Columns, targets: Columns, powers: Sequence[Power]) -> Floats:
        """Return kernel × monomial between the i-th source and the i-th target, as (power, row)."""
        result = np.ones((len(powers), len(sources[next(iter(self.bandwidths))])))
        for k, (name, bandwidth) in enumerate(self.bandwidths.items()):
            gap = sources[name] - targets[name]
            result *= self.kernel(gap / bandwidth) if bandwidth else gap == 0
            for row, power in zip(result, powers, strict=True):
                row *= (gap / bandwidth) ** power[k] if power[k] else 1
        return result


class Field(Protocol):
    """Kernel sums of some columns of values, ready to be evaluated anywhere."""

    def at(self, columns: Columns) -> Floats:
        """Evaluate the sums at these points, as an array (power, point, column)."""

    def combined(self, coefficients: Floats) -> "Field":
        """Return the kernel sums of values @ coefficients."""


class Sums(Protocol):
    """The kernel sums Σⱼ K(uⱼ) uⱼ^power valuesⱼ over a sample's rows."""

    @property
    def product(self) -> Product: ...
    @property
    def columns(self) -> Columns: ...

    def at_rows(self, values: Floats, powers: Sequence[Power]) -> Floats:
        """Evaluate the sums at each row, its own term included, as (power, row, column)."""

    def field(self, values: Floats, powers: Sequence[Power]) -> Field: ...
