"""A series model under the prior: its pilot estimate, its weighting, and its `Estimate`.

An estimator builds a `Problem`, measures the moments' covariance at the pilot estimate, and solves
it. Nonlinear moments are solved again at each Gauss–Newton step, under one `Weighting`.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._types import Floats
from ..solvers.projection import orthonormal
from . import specification as spec
from .cross_products import CrossProducts
from .estimate import Estimate
from .linear_moments import LinearMoments
from .moment_covariance import MomentCovariance
from .partialling import PartialledMoments
from .posterior import LinearModel
from .prior import Prior
from .terms import Term


class Weighting(NamedTuple):
    """The instruments that a fit uses, once the dependence of the rows is known."""

    moments: PartialledMoments  # with only the instrument functions that are kept
    instruments: Floats  # those and then X = [1, controls], as combinations of [B, controls]
    covariance: MomentCovariance  # of their moments
    design_effect: float

    def length_of(self, change: Floats) -> float:
        """Return the length of a change in the moments of [B, controls], in standard errors."""
        moved = self.instruments.T @ change
        return float(np.linalg.norm(self.covariance.whitener(len(moved)) @ moved))


@dataclass(frozen=True, eq=False)
class Problem:
    """Named terms, their prior, and the moments of the mean model y = Σ terms + controls + u."""

    terms: tuple[Term, ...]
    moments: PartialledMoments
    prior: Prior

    @classmethod
    def of(cls, terms: tuple[Term, ...], moments: PartialledMoments) -> "Problem":
        """Scale the terms' prior to the data. The moments' regressors are the terms' bases."""
        products = moments.products
        endogenous = [term for term in terms if set(term.columns) & set(products.endogenous)]
        slopes = len(products.endogenous) + sum(term.free_count for term in endogenous)
        is_just_identified = 0 < moments.excluded <= slopes
        prior = Prior.of(
            terms,
            products.term_means,
            moments.amplitude_units(),
            endogenous=products.endogenous,
            untransformed_lines=is_just_identified,
        )
        return cls(terms, moments, prior)

    def for_outcome(self, products: CrossProducts) -> "Problem":
        """Return the problem of another outcome, whose prior differs only in its unit."""
        moments = self.moments.for_outcome(products)
        ratio = moments.outcome_deviation / self.moments.outcome_deviation
        parts = tuple(replace(part, roots=ratio * part.roots) for part in self.prior.parts)
        return Problem(self.terms, moments, replace(self.prior, parts=parts))

    def pilot(self, independent_rows: int | None = None) -> Floats:
        """Return terms' coefficients that are good enough for residuals.

        The errors count as homoscedastic, and each round takes their variance from the one before.
        With fewer `independent_rows` than the sample has rows, it is smoother.
        """
        moments = self.moments
        model = LinearModel(moments.operator, moments.target, self.prior.simplified())
        mean = model.mean_by_noise()
        rows = independent_rows or moments.products.nobs
        curve = np.zeros(moments.operator.shape[1])
        for _ in range(spec.PILOT_ROUNDS):
            curve = mean(np.sqrt(moments.residual_variance(curve) / rows))
        return curve

    def mean_weighting(self, covariance: MomentCovariance) -> Weighting:
        """Weight the mean model's moments. `covariance` is that of [B, controls] × residual."""
        return self._weighting(covariance, self.moments.to_slopes.T)

    def sparing_weighting(self, covariance: MomentCovariance) -> Weighting:
        """Weight the mean model's moments, with fewer instrument functions if rows are dependent.

        This is for a fit that borrows its bends from the regression. It gains less from rough
        instruments, and has no wide prior to cover their bias, which dependent rows make larger.
        """
        return self._weighting(covariance, self.moments.to_slopes.T, is_sparing=True)

    def nonlinear_weighting(
        self, covariance: MomentCovariance, floor: MomentCovariance | None = None
    ) -> Weighting:
        """Weight the moments of [B, controls] × any error, whose covariance is at least `floor`."""
        products = self.moments.products
        exogenous = orthonormal(products.instrument_gram, products.exogenous)
        weighting = self._weighting(covariance, exogenous)
        if floor is None:
            return weighting
        raised = weighting.covariance.at_least(floor.of(weighting.instruments))
        return weighting._replace(covariance=raised)

    def _weighting(
        self, covariance: MomentCovariance, exogenous: Floats, *, is_sparing: bool = False
    ) -> Weighting:
        design_effect = covariance.design_effect(self.moments.instruments)
        divisor = _bias_multiplier(design_effect, own_row_multiplier=1) if is_sparing else 1.0
        kept = self.moments.for_design_effect(design_effect, divisor)
        instruments = np.hstack([kept.instruments, exogenous])
        return Weighting(kept, instruments, covariance.of(instruments), design_effect)

    def solve(self, weighting: Weighting, bias_multiplier: float = 1.0) -> Estimate:
        """Estimate the mean model. The constant and the controls are fitted by least squares."""
        partialled, products = weighting.moments, self.moments.products
        least_variance = 1e-12 * partialled.outcome_deviation**2 / products.nobs
        whitener = weighting.covariance.whitener(len(partialled.target), least_variance)
        moments = LinearMoments(
            operator=whitener @ partialled.operator,
            target=whitener @ partialled.target,
            whitener=np.hstack([whitener, np.zeros((len(whitener), 1 + products.control_count))]),
            covariance=weighting.covariance,
            nuisance=partialled.nuisance(),
        )
        if not products.endogenous:
            bias_multiplier = spec.REGRESSION_BIAS_MULTIPLIER
        gradient = partial(many_instrument_gradient, weighting, own_row_multiplier=1)
        return Estimate(moments, self.terms, self.prior, bias_multiplier, gradient)

    def solve_linearised(
        self, weighting: Weighting, jacobian: Floats, target: Floats, bias_multiplier: float = 1.0
    ) -> Estimate:
        """Estimate θ in target ≈ jacobian @ θ, a linearisation of the moments of [B, controls].

        The moments are a quantile model's. Only rows whose error is near zero enter its Jacobian,
        so a row's own two errors cause no many-instrument bias. Pairs of dependent rows do.
        """
        products = self.moments.products
        moments = LinearMoments.of(
            operator=weighting.instruments.T @ jacobian,
            target=weighting.instruments.T @ target,
            covariance=weighting.covariance,
            flat=products.nuisance_directions,
            size=products.regressors.size,
        )
        gradient = partial(many_instrument_gradient, weighting, own_row_multiplier=0)
        return Estimate(moments, self.terms, self.prior, bias_multiplier, gradient)


def many_instrument_gradient(
    weighting: Weighting, curve: Floats, *, own_row_multiplier: float
) -> Floats:
    """Scale the gradient that independent rows would give, for the rows' dependence."""
    multiplier = _bias_multiplier(weighting.design_effect, own_row_multiplier=own_row_multiplier)
    return multiplier * weighting.moments.many_instrument_gradient(curve)


def _bias_multiplier(design_effect: float, *, own_row_multiplier: float) -> float:
    """Return the many-instrument bias, over that with independent rows and as many functions.

    A share 1/D of the moments' variance comes from each row on its own, and the rest from pairs of
    dependent rows, between which the two stages' errors can be far more correlated.
    """
    own_row_share = 1 / design_effect
    between_rows = spec.BETWEEN_CLUSTER_BIAS_MULTIPLIER * (1 - own_row_share)
    return own_row_multiplier * own_row_share + between_rows
