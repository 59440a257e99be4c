"""A quantile curve under generic confounding, as a weighted mean model.

Near a curve φ₀, the smoothed indicator's error is e(φ) ≈ e(φ₀) + f × (φ − φ₀), where f is the
residuals' density at zero given the row's variables. So the moments are those of the mean model

    φ₀ − e(φ₀) / f = φ + u,    with the weights f.

Its *working outcome* borrows from its own regression, as `smooth_iv`'s outcome does. That is one
Newton step from a consistent estimate. A second gains little, and overshoots in a far tail.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...._types import Floats
from ....bases.design import Column
from ....inference.sandwich import residual
from ....inference.series_posterior.conditions import MomentConditions
from ....inference.series_posterior.fitting import PosteriorFit, measure
from ....moments.variables import Variables
from ....quasi_bayes import specification as spec
from ....quasi_bayes.partialling import PartialledMoments
from ....rows.blocks import Block
from ....solvers.whitening import whiten
from ._equations import Equations

WORKING, DENSITY = " working outcome", " density"


def borrowing_fit(
    equations: Equations,
    conditions: MomentConditions,
    partialled: PartialledMoments,
    start: Floats,
    bandwidth: float,
) -> PosteriorFit:
    """Fit the working outcome at `start`, which solves the equations by the instruments alone."""
    density = _Density.of(equations, _Predictors.of(equations, partialled), start, bandwidth)
    weighted = equations.sample.restricted(density.weigh, equations.sample.layout)
    controls = equations.moments.sieve.controls  # without any redundant ones
    working = conditions._replace(outcome=Column(WORKING), controls=controls)
    sample = weighted.mapped(partial(_with_working_outcome, equations, start, bandwidth))
    return measure(sample, working, screened=False).fit()


def _with_working_outcome(
    equations: Equations, point: Floats, bandwidth: float, block: Block
) -> Block:
    sieve = equations.moments.sieve
    residuals = residual(sieve, point, block)
    fitted = block[str(sieve.outcome.name)] - sieve.outcome.shift - residuals
    errors = equations.smoothed(block, residuals, bandwidth)
    return block.with_columns({WORKING: fitted - errors / block[DENSITY]})


@dataclass(frozen=True, eq=False)
class _Predictors:
    """What the density may depend on: each regressor, and each endogenous one's first stage.

    Where the first stage's error is large, a confounded row lies far from the curve.
    """

    ranks: Variables  # of the numeric regressors, and then any dummies
    numeric: int
    endogenous: list[int]  # among the ranks
    first_stages: Variables  # the endogenous ranks' fits on the instruments and the controls

    @classmethod
    def of(cls, equations: Equations, partialled: PartialledMoments) -> "_Predictors":
        sieve, products = equations.moments.sieve, partialled.products
        design = sieve.regressors
        axes = list(map(design.axis, design.variables))
        numeric = [axis for axis in axes if not axis.is_category]
        ranks = [design.lift(axis.name, axis.places[:, None]) for axis in numeric]
        dummies = [design.lift(a.name, np.eye(a.size)[:, 1:]) for a in axes if a.is_category]
        functions = np.hstack(ranks + dummies)
        endogenous = [k for k, axis in enumerate(numeric) if axis.name in products.endogenous]
        on_controls = products.exogenous @ partialled.slopes[:, :-1]
        to_fit = on_controls + partialled.instruments @ partialled.operator
        fits = to_fit @ functions[:, endogenous]
        first_stages = Variables(sieve.all_instruments, np.ascontiguousarray(fits))
        return cls(Variables(design, functions), len(numeric), endogenous, first_stages)

    def __call__(self, block: Block) -> Floats:
        """Return a quadratic's terms in each rank and its first stage, as predictors × rows."""
        ranks, fits = self.ranks(block).T, self.first_stages(block).T
        squares = ranks[: self.numeric] ** 2, fits**2, ranks[self.endogenous] * fits
        return np.vstack([np.ones(len(block)), ranks, fits, *squares])


@dataclass(frozen=True, eq=False)
class _Density:
    """The least-squares fit of the rows' kernel values on the predictors, with a floor."""

    predictors: _Predictors
    slopes: Floats
    mean: float

    @classmethod
    def of(
        cls, equations: Equations, predictors: _Predictors, point: Floats, bandwidth: float
    ) -> "_Density":
        def sums(block: Block) -> tuple[Floats, Floats]:
            values = predictors(block)
            weighted = block.weigh(values)
            return weighted @ values.T, weighted @ equations.densities(point, bandwidth, block)

        gram, with_kernel = equations.sample.reduce(sums)
        whitener = whiten(gram)
        mean = max(with_kernel[0] / gram[0, 0], equations.least_density)
        slopes = whitener @ (whitener.T @ with_kernel)
        return cls(predictors, slopes, mean)

    def weigh(self, block: Block) -> Block:
        fitted = self.slopes @ self.predictors(block)
        density = np.maximum(fitted, spec.LEAST_DENSITY_SHARE * self.mean)
        weights = block.weigh(density / self.mean)
        return replace(block.with_columns({DENSITY: density}), weights=weights)
