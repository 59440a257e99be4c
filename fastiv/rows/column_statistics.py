"""A column's standard deviation and distinct values, computed block by block."""

from dataclasses import dataclass

import numpy as np

from fastiv_ext import kernels

from .._types import Floats, Later
from .blocks import Block
from .sample import Sample


def start_deviation(sample: Sample, name: str) -> Later[float]:
    """Schedule a column's standard deviation for the next pass, and return a deferred result."""
    mean = sample.mean(name)

    def squares(block: Block) -> Floats:
        return kernels.cross([([block[name]], [mean], [1.0])], None, len(block), block.weights)

    total = sample.reduce_later(squares)
    return lambda: float(np.sqrt(total()[0, 0] / sample.weight))


def standard_deviation(sample: Sample, name: str) -> float:
    """Return a column's weighted standard deviation, with no degrees-of-freedom correction."""
    return start_deviation(sample, name)()


@dataclass(frozen=True)
class _Distinct:
    values: Floats | None
    most: int

    def __add__(self, other: "_Distinct") -> "_Distinct":
        if self.values is None or other.values is None:
            return _Distinct(None, self.most)
        values = np.union1d(self.values, other.values)
        return _Distinct(values if len(values) <= self.most else None, self.most)


def binary_values(sample: Sample, names: tuple[str, ...]) -> dict[str, Floats]:
    """Return the values of those numeric regressors or instruments that have just two."""
    values = {name: sample.few_values(name) for name in names if name not in sample.layout.levels}
    return {name: own for name, own in values.items() if own is not None and len(own) == 2}


def distinct_values(sample: Sample, name: str, most: int) -> Floats | None:
    """Return a column's sorted distinct values, or None if there are over `most`."""
    return start_distinct_values(sample, name, most)()


def start_distinct_values(sample: Sample, name: str, most: int) -> Later[Floats | None]:
    """Schedule `distinct_values` for the next pass, unless the sample's profile has them."""

    def of_block(block: Block) -> _Distinct:
        return _Distinct(kernels.few_values(np.ascontiguousarray(block[name]), most), most)

    known = sample.few_values(name)
    found = sample.reduce_later(of_block) if known is None else None

    def result() -> Floats | None:
        values = found().values if found else known
        return None if values is None or len(values) > most else np.sort(values)

    return result
