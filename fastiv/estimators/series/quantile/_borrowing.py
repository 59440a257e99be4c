"""A quantile curve under generic confounding, as a weighted mean model.

Near a curve φ₀, the smoothed error e(φ) = 1(y ≤ φ) − τ is about e(φ₀) + f × (φ − φ₀), where f is
the residuals' density at zero given the row's variables. So the moments are those of the mean model

    φ₀ − e(φ₀) / f = φ + u,    with the weights f.

Its *working outcome* borrows from its own regression, as `smooth_iv`'s outcome does. Each such
fit is a Newton step.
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
    """Fit the working outcome by damped Newton steps. A `start` near the answer needs only one."""
    sample, moments = equations.sample, equations.moments
    predictors = _Predictors.of(equations, partialled)
    # The start's controls have been screened, so they need not be again.
    working = conditions._replace(outcome=Column(WORKING), controls=moments.sieve.controls)
    point, small = start, spec.WORKING_SMALL_STEP * equations.centre.scale
    for _ in range(spec.WORKING_ROUNDS):
        density = _Density.of(equations, predictors, point, bandwidth)
        weighted = sample.restricted(density.weigh, sample.layout)
        weighted = weighted.mapped(partial(_with_working_outcome, equations, point, bandwidth))
        fit = measure(weighted, working, screened=False).fit()
        step = fit.coefficients - point
        if step @ moments.regressor_gram @ step < small**2:
            break
        point = equations.levelled(point + spec.WORKING_DAMPING * step)
    return fit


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

    regressors: Variables  # a numeric one's approximate rank, or a category's dummies
    is_numeric: np.ndarray  # for each of those
    is_endogenous: np.ndarray
    first_stages: Variables  # the endogenous ones' fits on the instruments and the controls

    @classmethod
    def of(cls, equations: Equations, partialled: PartialledMoments) -> "_Predictors":
        sieve, products = equations.moments.sieve, partialled.products
        design, columns, owners = sieve.regressors, [], []
        for axis in map(design.axis, design.variables):
            on_axis = np.eye(axis.size)[:, 1:] if axis.is_category else axis.places[:, None]
            columns.append(design.lift(axis.name, on_axis))
            owners += [axis] * on_axis.shape[1]
        functions = np.hstack(columns)
        is_endogenous = np.array([axis.name in products.endogenous for axis in owners])
        fits = partialled.first_stage() @ functions[:, is_endogenous]
        return cls(
            regressors=Variables(design, functions),
            is_numeric=np.array([not axis.is_category for axis in owners]),
            is_endogenous=is_endogenous,
            first_stages=Variables(sieve.all_instruments, fits),
        )

    def __call__(self, block: Block) -> Floats:
        """Return a quadratic's terms in each rank and its first stage, as predictors × rows."""
        own, fits = self.regressors(block).T, self.first_stages(block).T
        is_smooth = self.is_numeric[self.is_endogenous]
        ranks, of_ranks = own[self.is_endogenous & self.is_numeric], fits[is_smooth]
        squares = own[self.is_numeric] ** 2, of_ranks**2, ranks * of_ranks
        return np.vstack([np.ones(len(block)), own, fits, *squares])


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
