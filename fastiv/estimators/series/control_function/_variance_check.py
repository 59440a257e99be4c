"""A check for heteroscedasticity in `control_function`'s first stage."""

from functools import partial

import numpy as np

from ...._types import Floats, Later
from ....bases.design import Column, Design
from ....moments.gram import start_products
from ....moments.scores import ONE
from ....rows.blocks import Block
from ....solvers.projection import project
from ._first_stage import Residuals

# The warning needs this R² of |v| on the fitted values, and n R² beyond χ²₂'s 0.1% critical value.
HETEROSCEDASTIC_R2, HETEROSCEDASTIC_STATISTIC = 0.005, 13.8


def start_variance_check(residuals: Residuals) -> Later[str | None]:
    """Schedule a warning for residuals whose size depends on the fit, as for x = exp(w + v)."""
    sample, first = residuals.sample, residuals.first
    deviations = np.sqrt(np.sum(first.coefficients * (first.gram @ first.coefficients), axis=0))
    design = ONE + Design.of(*map(Column, (" fit", " squared fit", " size")))
    grams = {}
    for x, name, deviation in zip(
        sample.layout.endogenous, residuals.names, deviations, strict=True
    ):
        step = partial(_with_sizes, Column(x, sample.mean(x), 1 / (deviation or 1)), name)
        grams[x] = start_products(sample.mapped(step), design)
    least = max(HETEROSCEDASTIC_R2, HETEROSCEDASTIC_STATISTIC / sample.approximate_size)

    def warning() -> str | None:
        x = next((x for x, gram in grams.items() if _explained_share(gram()) > least), None)
        if x is None:
            return None
        return (
            f"The variance of {x} around its first stage changes with the instruments, so the "
            "residuals probably do not hold all of its endogeneity, and the band does not "
            f"allow for that. Transform {x}, as by its logarithm, or use smooth_iv."
        )

    return warning


def _explained_share(gram: Floats) -> float:
    """Return the R² of the last variable on the others, of which the first is the constant."""
    unit, squared_mean = np.eye(len(gram)), gram[0, -1] ** 2
    fitted = project(gram, unit[:, -1], unit[:, :-1])
    variance = gram[-1, -1] - squared_mean + 1e-12 * gram[-1, -1]
    return float((fitted @ gram @ fitted - squared_mean) / variance)


def _with_sizes(x: Column, residual: str, block: Block) -> Block:
    fit = np.tanh((block[str(x.name)] - x.shift - block[residual]) * x.scale / 2)
    return block.with_columns(
        {" fit": fit, " squared fit": fit**2, " size": np.abs(block[residual])}
    )
