"""Linear combinations of a design's columns, row by row, with any fixed effects partialled out."""

from dataclasses import dataclass, field

import numpy as np

from fastiv_ext import kernels

from .._types import Floats
from ..bases.axis import Axis
from ..bases.design import Column, Design, Term
from ..bases.families import BSpline, Legendre
from ..bases.sieve import Sieve
from ..rows.blocks import Block
from ..rows.sample import Sample
from .fixed_effects.effects import effects_of, residualised

FEW = 8  # up to this many variables, separate tables of their effects are worth the memory
ROUNDING = 1e-11  # of a variable's largest coefficient


@dataclass(frozen=True, eq=False)
class Variables:
    design: Design
    coefficients: Floats  # a column for each variable
    effects: dict[str, Floats] = field(default_factory=dict)  # by factor: levels × variables

    def __call__(self, block: Block) -> Floats:
        """Evaluate the variables on a block (rows × variables)."""
        values = self.design.dot(block, self.coefficients)
        for name, table in self.effects.items():
            kernels.subtract_by_group(values, table, np.ascontiguousarray(block[name]))
        return values

    def squared_products(self, block: Block) -> float:
        """Return Σ (weight × first × second)², for two variables without fixed effects."""
        terms, coefficients = self.design.bind(block), self.design.expand(self.coefficients)
        return kernels.squared_products(terms, len(block), coefficients, block.weights)


def variables(sample: Sample, design: Design, coefficients: Floats) -> Variables:
    """Return design @ coefficients as variables, with any fixed effects partialled out."""
    if not sample.layout.absorbed:
        return Variables(*_simplified(design, coefficients))
    if coefficients.shape[1] > FEW:
        return Variables(residualised(sample, design), coefficients)
    tables = effects_of(sample, design).of(design, coefficients)
    return Variables(*_simplified(design, coefficients), tables)


def residuals(sample: Sample, sieve: Sieve, coefficients: Floats) -> Variables:
    """Return the residuals of one fit, or of several with a column of `coefficients` for each."""
    fits = coefficients.reshape(len(coefficients), -1)
    signed = np.ones((len(fits) + 1, fits.shape[1]))
    signed[:-1] = -fits
    return variables(sample, sieve.structural, signed)


def _by_term(design: Design, coefficients: Floats) -> list[tuple[Term, Floats]]:
    ends = np.cumsum(design.term_sizes)
    return list(zip(design.terms, np.split(design.expand(coefficients), ends[:-1]), strict=True))


def _joined(parts: list[tuple[Term, Floats]]) -> tuple[Design, Floats]:
    coefficients = np.vstack([part for _, part in parts])
    return Design(tuple(term for term, _ in parts), np.arange(len(coefficients))), coefficients


def pruned(design: Design, coefficients: Floats) -> tuple[Design, Floats]:
    """Return the design and coefficients without the terms that no variable uses."""
    used = np.flatnonzero(coefficients.any(axis=1))
    return design.subset(used).without_unused(), coefficients[used]


def _simplified(design: Design, coefficients: Floats) -> tuple[Design, Floats]:
    """Replace each basis on which all variables are linear by a plain column, which is far quicker
    to evaluate."""
    if not design.axes and design.size <= FEW:
        return design, coefficients
    rounding = ROUNDING * np.abs(coefficients).max(axis=0)
    parts, constant = [], np.zeros((1, coefficients.shape[1]))
    for term, term_coefficients in _by_term(design, coefficients):
        axis = None if isinstance(term, Column) or len(term) > 1 else term[0]
        if axis is None or (line := _as_line(axis, term_coefficients, rounding)) is None:
            parts.append((term, term_coefficients))
            continue
        constant += line[:1]
        parts.append((Column(axis.name, axis.low, 1 / (axis.high - axis.low)), line[1:]))
    return _joined([*(part for part in parts if part[1].any()), (Column(None), constant)])


def _as_line(axis: Axis, coefficients: Floats, rounding: Floats) -> Floats | None:
    """Return the variables' values at the axis' low end and their rises to its high end (2 ×
    variables), or None unless all are linear."""
    if isinstance(axis.family, BSpline) and axis.family.degree and axis.transform is None:
        places = (axis.nodes - axis.low) / (axis.high - axis.low)
        line = np.array([coefficients[0], coefficients[-1] - coefficients[0]])
        bends = coefficients - line[0] - np.outer(places, line[1])
    elif isinstance(axis.family, Legendre) and axis.size > 1:
        rise = 2 * np.sqrt(3) * coefficients[1]
        line, bends = np.array([coefficients[0] - rise / 2, rise]), coefficients[2:]
    else:
        return None
    return line if (np.abs(bends) <= rounding).all() else None
