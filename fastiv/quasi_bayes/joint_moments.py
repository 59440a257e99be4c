"""The regression's moments and the instruments', as two independent observations of g and h.

Notation: z are the instrument functions, and q the regression's. u is the model's error, and ε the
regression's. The original moments are those of [z, constant and controls] × u, and then of q × ε.
"""

from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from .._matrices import block_diag
from .._products import times
from .._types import Floats
from . import specification as spec
from .moment_covariance import MomentCovariance
from .partialling import PartialledMoments
from .posterior import LinearModel
from .problem import Problem
from .regression import Regression


class Pilots(NamedTuple):
    """Coefficients on Ψ that are good enough for the residuals u and ε."""

    model: Floats
    regression: Floats


@dataclass(frozen=True, eq=False)
class JointMoments:
    """Two sets of moments with unit noise, which are linear in coefficients on Ψ:

    regression = R (g + h) + noise,    contrast = T h + noise.
    """

    regression: LinearModel  # R, with a prior that is flat on the functions that only h has
    operator: Floats  # from (g, h) to both sets
    target: Floats  # both sets
    whitener: Floats  # the matrix that made them from the original moments
    cross: Floats  # E[z q′]
    coordinates: Floats  # E[q Ψ]
    exogenous: Floats  # the basis functions of the terms with no endogenous regressor, in columns
    selection: Floats  # the confounding of a latent-index first stage, at its likely size
    outcome_deviation: float  # given the controls

    @classmethod
    def of(
        cls,
        problem: Problem,
        partialled: PartialledMoments,
        regression: Regression,
        pilots: Pilots,
        covariance: MomentCovariance,
    ) -> "JointMoments":
        """Whiten each set of moments. `covariance` is that of the original ones.

        With C = E[z q′], the contrast C E[q y] − E[z y] is minus the instruments' moments of the
        regression's residuals. Its mean is E[z Ψ] h, and it is nearly independent of the
        regression. With homoscedastic errors its covariance is a multiple of var(u) I − var(ε) CC′.
        """
        products = regression.products
        with_instruments = times(
            partialled.instruments.T, products.gram[products.instrument_columns]
        )
        cross = with_instruments[:, products.term_columns.start : -1] @ regression.functions
        instruments, functions = cross.shape
        unit = np.eye(len(covariance.uncorrected))
        original = partialled.target @ unit[:instruments] + regression.target @ unit[-functions:]

        variance = regression.residual_variance(pilots.regression)
        ratio = max(
            partialled.residual_variance(pilots.model) / variance, spec.LEAST_VARIANCE_RATIO
        )
        homoscedastic = np.linalg.cholesky(ratio * np.eye(instruments) - cross @ cross.T)
        contrast = np.linalg.solve(homoscedastic, cross @ unit[-functions:] - unit[:instruments])
        least_variance = (spec.LEAST_NOISE * partialled.outcome_deviation) ** 2 / products.nobs
        whitener = np.vstack(
            [
                covariance.of(rows.T).whitener(len(rows), least_variance) @ rows
                for rows in (unit[-functions:], contrast)
            ]
        )

        target, of_h = whitener @ original, times(whitener[:, -functions:], regression.operator)
        of_g = block_diag(of_h[:functions], np.empty((instruments, 0)))
        prior = regression.padded(problem.prior)
        return cls(
            regression=LinearModel(of_h[:functions], target[:functions], prior),
            operator=np.hstack([of_g, of_h]),
            target=target,
            whitener=whitener,
            cross=cross,
            coordinates=regression.operator,
            exogenous=_exogenous(problem, regression),
            selection=partialled.outcome_deviation * _selection(regression, cross),
            outcome_deviation=partialled.outcome_deviation,
        )

    def explained_shares(self, functions: Floats) -> Floats:
        """Return the share of each function's variance that the instruments explain."""
        whole = self.coordinates @ functions
        explained = np.sum((self.cross @ whole) ** 2, axis=0)
        return np.minimum(explained / np.maximum(np.sum(whole**2, axis=0), 1e-300), 1)


def _selection(regression: Regression, cross: Floats) -> Floats:
    """Return the coefficients of E[s − E[s | w] | x], scaled to a unit variance.

    s is the normal score of the endogenous regressor. If s is a function of w plus an error in
    which u is linear, the confounding is a multiple of this. It is taken to be zero unless there is
    just one such regressor.
    """
    products, design = regression.products, regression.products.regressors
    axis, *others = map(design.axis, products.endogenous)
    if others or axis.is_category:
        return np.zeros(design.size)
    own = design.lift(axis.name, np.eye(axis.size))
    masses = np.maximum(products.term_means @ own, 0)
    ranks = np.clip(np.cumsum(masses) - masses / 2, 1e-6, 1 - 1e-6)
    score = regression.operator @ own @ list(map(NormalDist().inv_cdf, ranks.tolist()))
    unexplained = score - cross.T @ (cross @ score)
    length = max(float(np.linalg.norm(unexplained)), 1e-9)
    return regression.functions[: design.size] @ unexplained / length


def _exogenous(problem: Problem, regression: Regression) -> Floats:
    """Return unit vectors for the coefficients of the terms with no endogenous regressor."""
    endogenous = set(regression.products.endogenous)
    is_exogenous = [endogenous.isdisjoint(term.columns) for term in problem.terms]
    flags = np.repeat(is_exogenous, [term.size for term in problem.terms])
    return np.eye(regression.operator.shape[1], len(flags))[:, flags]
