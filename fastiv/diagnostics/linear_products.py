"""A formula's linear terms and their products, as combinations of a basis that spans them."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product

import numpy as np

from .._types import Floats
from ..bases.axis import Axis
from ..bases.design import Design
from ..rows.sample import Sample

# A variable's name, with a level's code for its dummy, or None for the variable itself.
Factor = tuple[str, float | None]


def factors_of(axis: Axis) -> list[Factor]:
    """Return the linear terms of a variable: itself, or the dummies of all but the first level."""
    if not axis.is_category:
        return [(axis.name, None)]
    assert axis.values is not None
    return [(axis.name, code) for code in axis.values[1:].tolist()]


def mean_of(sample: Sample, factor: Factor) -> float:
    name, code = factor
    if code is None:
        return sample.mean(name)
    counts = sample.profile.extents[name].counts
    assert counts is not None
    return float(counts[1, int(code)] / sample.weight)


def centred_products(
    sample: Sample, design: Design, names: Sequence[str]
) -> Iterator[tuple[tuple[Factor, ...], Floats]]:
    """Yield each product of these variables' centred linear terms, with its coefficients."""
    for factors in product(*(factors_of(design.axis(name)) for name in names)):
        yield factors, design.product(names, partial(_centred, sample, dict(factors)))


def _centred(sample: Sample, codes: dict[str, float | None], axis: Axis) -> Floats:
    code = codes[axis.name]
    mean = mean_of(sample, (axis.name, code))
    if code is not None:
        return (axis.values == code) - mean * axis.constant
    at_low, at_high = axis.matrix(np.array([axis.low, axis.high])) @ axis.line
    slope = (axis.high - axis.low) / (at_high - at_low)
    return slope * (axis.line - at_low * axis.constant) + (axis.low - mean) * axis.constant


def written_products(sample: Sample, design: Design) -> dict[tuple[Factor, ...], Floats]:
    """Return the centred products that the formula has, among the design's variables."""
    spanned = design.products
    names = sample.layout.form.products_among(design.variables)
    held = (own for own in names if any(set(own) <= term for term in spanned))
    return {key: column for own in held for key, column in centred_products(sample, design, own)}
