"""The endogenous regressors with the controls partialled out (Escanciano and Li 2020, §3.3)."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._errors import FastIVError
from ..._types import Floats
from ...bases.design import Column, Design
from ...bases.linear_terms import INTERCEPT, Linear
from ...moments.controls import screened_controls
from ...moments.gram import mean_products
from ...rows.blocks import Block
from ...rows.sample import Sample


@dataclass(frozen=True, eq=False)
class Partialled:
    """V = x − L(c), where L is x's least-squares fit on the controls less its mean."""

    sample: Sample  # with V under x's name
    names: tuple[str, ...]
    labels: tuple[str, ...]  # of the intercept and the controls
    fits: Floats  # L's coefficients on those, with a column for each regressor

    @classmethod
    def of(cls, sample: Sample) -> "Partialled":
        layout, names = sample.layout, sample.layout.endogenous
        if layout.absorbed or not layout.controls or layout.levels.keys() & set(names):
            raise FastIVError(
                "partial_out needs controls and numeric endogenous regressors, and does not go "
                "with absorbed effects. Write those as C(name)."
            )
        linear = INTERCEPT + screened_controls(sample)
        centred = Design.of(*(Column(name, sample.mean(name)) for name in names))
        products = mean_products(sample, linear.design, linear.design + centred)
        slopes = np.linalg.solve(*np.split(products, [linear.size], axis=1))
        residualised = sample.restricted(partial(_less_fits, linear, names, slopes), layout)
        fits = linear.to_units() @ slopes
        return cls(residualised.counted_as(sample), names, linear.labels, fits)

    def to_regressors(self, labels: tuple[str, ...]) -> Floats:
        """Return the matrix from coefficients on [1, V, c] to those on [1, x, c]."""
        step = np.eye(len(labels))
        for label, fit in zip(self.labels, self.fits, strict=True):
            step[labels.index(label), list(map(labels.index, self.names))] -= fit
        return step


def _less_fits(linear: Linear, names: tuple[str, ...], slopes: Floats, block: Block) -> Block:
    fits = zip(names, linear.design.dot(block, slopes).T, strict=True)
    return block.with_columns({name: block[name] - fit for name, fit in fits})
