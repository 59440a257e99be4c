"""The moments of a series model, with the constant and the controls partialled out.

Notation: B is the instruments' basis, Ψ the terms' basis, y the outcome, and X = [1, controls].
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._matrices import block_diag
from .._products import times
from .._types import Floats
from .cross_products import CrossProducts
from .group_strength import GroupStrength
from .instrument_choice import InstrumentLimits, choose_instruments
from .linear_moments import Nuisance
from .terms import Term


@dataclass(frozen=True, eq=False)
class PartialledMoments:
    """E[z y] ≈ E[z Ψ] b, where the instruments z are orthonormal and orthogonal to X."""

    products: CrossProducts
    instruments: Floats  # z, as combinations of [B, controls]
    excluded: int  # how many of them, the last ones, involve an excluded instrument
    operator: Floats  # E[z Ψ]
    target: Floats  # E[z y]
    gram: Floats  # of the residuals of [Ψ, y] on X
    slopes: Floats  # of [Ψ, y] on X
    to_slopes: Floats  # from a variable's moments with [B, controls] to its slopes on X
    first_stage_f: dict[str, float]  # the classical F, by endogenous regressor
    limits: InstrumentLimits | None
    groups: tuple[GroupStrength, ...]

    @classmethod
    def of(
        cls,
        products: CrossProducts,
        *,
        all_instruments: bool = False,
        terms: Sequence[Term] = (),
        by_group: bool = False,
    ) -> "PartialledMoments":
        """Partial X out, and keep the instrument functions that the first stage's strength allows.

        The options are those of `choose_instruments`.
        """
        gram, rows, exogenous = products.gram, products.instrument_columns, products.exogenous
        with_exogenous = times(exogenous.T, gram[rows])
        to_slopes = np.linalg.solve(times(with_exogenous[:, rows], exogenous), exogenous.T)
        slopes = times(to_slopes, gram[rows])
        residualised = gram - times(with_exogenous.T, slopes)

        chosen = choose_instruments(
            products, residualised, all_instruments=all_instruments, terms=terms, by_group=by_group
        )
        basis, variables = products.basis_columns, np.r_[products.term_columns, -1]
        cross = chosen.functions.T @ residualised[basis, variables]
        padded = block_diag(chosen.functions, np.empty((products.control_count, 0)))
        return cls(
            products=products,
            instruments=padded - exogenous @ slopes[:, basis] @ chosen.functions,
            excluded=chosen.excluded,
            operator=cross[:, :-1],
            target=cross[:, -1],
            gram=residualised[np.ix_(variables, variables)],
            slopes=slopes[:, variables],
            to_slopes=to_slopes,
            first_stage_f=chosen.first_stage_f,
            limits=chosen.limits,
            groups=chosen.groups,
        )

    def for_outcome(self, products: CrossProducts) -> "PartialledMoments":
        """Return the moments of products that differ from these only in the outcome."""
        gram, rows = products.gram, products.instrument_columns
        variables = np.r_[products.term_columns, -1]
        slopes = np.column_stack([self.slopes[:, :-1], self.to_slopes @ gram[rows, -1]])
        with_exogenous = products.exogenous.T @ gram[np.ix_(rows, variables)]
        residualised = gram[np.ix_(variables, variables)] - with_exogenous.T @ slopes
        target = self.instruments.T @ gram[rows, -1]
        return replace(self, products=products, target=target, gram=residualised, slopes=slopes)

    def for_design_effect(self, design_effect: float, divisor: float = 1.0) -> "PartialledMoments":
        """Drop the roughest instrument functions, if dependent rows cannot support them.

        A `divisor` lowers the limit on their number further.
        """
        if self.limits is None:
            return self
        # The prior's lines were chosen for instruments with a function to spare, if they had one.
        allowed = max(
            self.limits.allowed(design_effect, divisor), self.limits.fewest_overidentifying
        )
        excluded = min(allowed, self.excluded)
        kept = slice(len(self.target) - self.excluded + excluded)
        return replace(
            self,
            instruments=self.instruments[:, kept],
            excluded=excluded,
            operator=self.operator[kept],
            target=self.target[kept],
        )

    @cached_property
    def outcome_deviation(self) -> float:
        """The standard deviation of y given X. It is positive even if X fits y exactly."""
        products = self.products
        rounding = max(1e-14 * products.gram[-1, -1], 1e-24 * products.raw_gram[-1, -1], 1e-200)
        return float(np.sqrt(max(self.gram[-1, -1], rounding)))

    def residual_variance(self, curve: Floats) -> float:
        """Return the variance of y − Ψ curve given X, with a floor at the rounding error."""
        signed = np.append(-curve, 1)
        return max(float(signed @ self.gram @ signed), 1e-12 * self.outcome_deviation**2)

    def first_stage(self) -> Floats:
        """Return the fit of each function in Ψ on X and z, as combinations of [B, controls]."""
        return self.products.exogenous @ self.slopes[:, :-1] + self.instruments @ self.operator

    def amplitude_units(self) -> dict[str, float]:
        """Return, by regressor, how large a curve in it would account for all of y's variance.

        Controls that absorb most of a regressor hide as much of its curve. So this is y's standard
        deviation, times the ratio of that of the regressor's rank before and after partialling.
        """
        products, units = self.products, {}
        design = products.regressors
        for name in design.variables:
            rank = design.lift(name, design.axis(name).places[:, None])[:, 0]
            before = rank @ products.raw_term_gram @ rank - (products.term_means @ rank) ** 2
            after = max(rank @ self.gram[:-1, :-1] @ rank, 1e-8 * before)
            after = before if name in products.traits else after
            units[name] = self.outcome_deviation * float(np.sqrt(before / after))
        return units

    def many_instrument_gradient(self, curve: Floats) -> Floats:
        """Return the first-order expectation of the log likelihood's gradient at the true curve:

            K cov(Ψ − E[Ψ | w], u) / var(u).

        It is not zero, because K excluded instruments fit some of the first stage's own error.
        """
        with_residual = self.gram[:-1] @ np.append(-curve, 1)
        through_instruments = self.operator.T @ (self.target - self.operator @ curve)
        covariance = with_residual - through_instruments
        return self.excluded * covariance / self.residual_variance(curve)

    def nuisance(self) -> Nuisance:
        """Return the least-squares fit of y − Ψ b on X (Frisch and Waugh).

        Its influence is on the moments of z, followed by those of X (X′X)⁻¹.
        """
        flat = self.products.nuisance_directions
        completion = np.eye(len(flat), self.operator.shape[1]) - flat @ self.slopes[:, :-1]
        influence = np.hstack([np.zeros((len(flat), len(self.target))), flat])
        return Nuisance(completion, flat @ self.slopes[:, -1], influence)

    def coefficients(self, curve: Floats) -> Floats:
        """Return the coefficients on [Ψ, controls] of Ψ curve plus the rest's best fit on X."""
        return self.products.with_nuisance(curve, self.slopes)
