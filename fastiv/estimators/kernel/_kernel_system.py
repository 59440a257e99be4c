"""The small linear system that `kernel_iv` regularises.

With T and T* the smoothers on w and on x, and Q the residuals on the controls, g solves

    T* Q T Q g = T* Q T Q y.

Q stands on both sides of T, so that in the population the operator has no negative eigenvalue.
g is V c for m functions V of x, which makes the equation M c = b.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._checks import fits_in_memory
from ..._types import Floats
from ...bases.design import Design
from ...bases.families import BSpline, Indicator
from ...bases.sieve import place_side
from ...moments.scores import residual_covariance
from ...rows.blocks import Block
from ...rows.sample import Sample
from ...smoothing.ranges import Images, krylov, probed_range
from ...smoothing.reduced_operator import (
    Reduced,
    Smoothers,
    assemble,
    criterion_rows,
    has_small_grid,
    restrict,
)
from ...smoothing.smoothed_functions import Smoothed
from ...smoothing.smoother import Smoother
from ._kernel_result import Estimate
from ._partialling import Partialling


class KernelFit(NamedTuple):
    features: Any  # V, and then the constant unless V holds it
    curve: Estimate  # the coefficients on them
    gamma: Estimate
    curve_with_scores: Floats  # the curve's covariance with the means of the scores
    gamma_influence: Floats  # of those means

    @property
    def cross(self) -> Floats:
        """The covariance of the curve's coefficients with γ."""
        return self.curve_with_scores @ self.gamma_influence.T


@dataclass(frozen=True, eq=False)
class System:
    """The equation M c = b, with the sample and the functions V that it was built from."""

    sample: Sample
    partialling: Partialling
    reduced: Reduced
    weights: Floats  # of the rows, with a mean of one
    penalty: Floats  # m × m: Tikhonov's weight multiplies c′ penalty c
    constant: Floats | None = None  # its coordinates, if the functions hold it

    @classmethod
    def on_range(
        cls,
        sample: Sample,
        partialling: Partialling,
        smoothers: Smoothers,
        *,
        exact: bool,
        from_regression: bool,
    ) -> "System":
        """Build the system on functions V that span the range of T*.

        V comes from the grid's splines where those are few, and otherwise from random probes.
        """
        if not smoothers.in_x and all(map(has_small_grid, (smoothers.on_x, smoothers.on_w))):
            reduced = assemble(smoothers, partialling.given, partialling.removal)
        else:
            reduced = _on_probed_range(partialling, smoothers, exact, from_regression)
        return cls(
            sample, partialling, reduced, smoothers.on_x.weights, np.eye(len(reduced.operator))
        )

    @classmethod
    def on_splines(
        cls, sample: Sample, partialling: Partialling, smoothers: Smoothers, order: int
    ) -> "System":
        """Build the system on a B-spline basis V, penalising the derivative of this order."""
        given = _given_values(partialling, smoothers.rows)
        design = _penalised_basis(sample, smoothers.on_x)
        values = design.dot(smoothers.rows, np.eye(design.size))
        in_x = smoothers.in_x
        convolved = in_x.of_values(design.matrix(in_x.nodes)) if in_x else None
        reduced = restrict(
            smoothers,
            given,
            partialling.removal,
            values=values,
            features=design,
            convolved=convolved,
        )
        weights = smoothers.on_x.weights
        return cls(sample, partialling, reduced, weights, design.roughness(order), design.constant)

    @property
    def has_controls(self) -> bool:
        return bool(len(self.partialling.ols))

    @cached_property
    def slopes(self) -> Floats:
        """Return the least-squares slopes of V on the controls, with shape (control, function)."""
        return self.partialling.ols @ self.reduced.products

    @cached_property
    def residualised_outcome(self) -> Floats:
        """Return Q y as coefficients on Z = [1, controls, centred outcome]."""
        return self.partialling.outcome_less_controls(self.partialling.outcome_slopes)

    def residualise(self, matrix: Floats) -> tuple[Floats, Floats]:
        """Partial out the controls: from L [V, Z], for any linear map L, return L Q V and L Q y."""
        of_functions, of_given = np.split(matrix, [len(self.penalty)], axis=1)
        residualised = self.partialling.residualise(of_functions, of_given, self.slopes)
        return residualised, of_given @ self.residualised_outcome

    @cached_property
    def equations(self) -> tuple[Floats, Floats]:
        """Return the matrix M and the right-hand side b of M c = b."""
        return self.residualise(self.reduced.operator)

    @cached_property
    def smoothed(self) -> tuple[Floats, Floats]:
        """Return T Q V and T Q y on a subsample of rows, scaled so that squares sum to a mean."""
        return self.residualise(self.reduced.on_w)

    @cached_property
    def regression_outcome(self) -> Floats:
        """Return y − c′γ₀ as coefficients on Z, where γ₀ is that of the ordinary regression."""
        return self.partialling.partially_linear(self.slopes @ self.reduced.regression)

    @property
    def regression(self) -> Floats:
        """Return the coordinates on V of the ordinary regression, which ignores endogeneity."""
        return self.reduced.regression @ self.regression_outcome

    @property
    def explained(self) -> float:
        """Return the share of Q y's variance that remains after smoothing on w."""
        variance = self.residualised_outcome @ self.partialling.gram @ self.residualised_outcome
        return float(np.sum(self.smoothed[1] ** 2) / (variance or 1))

    @property
    def moment_noise(self) -> float:
        """Return σ² / n, the sampling variance of one moment, from the regression's residuals."""
        reduced, (some, scale) = self.reduced, criterion_rows(self.weights)
        outcome = self.partialling.given.dot(reduced.rows.take(some), self.regression_outcome)
        residuals = scale[:, 0] * outcome - reduced.on_x @ self.regression
        return float(residuals @ residuals) / self.sample.nobs

    @cached_property
    def strength(self) -> float:
        """Measure the instruments' strength as the least Rayleigh quotient ⟨t, M t⟩ / ⟨t, t⟩.

        t runs over the centred endogenous regressors.
        """
        reduced, operator = self.reduced, self.equations[0]
        some, scale = criterion_rows(self.weights)
        shares = [1.0]
        for name in self.sample.layout.endogenous:
            trend = scale[:, 0] * (reduced.rows[name][some] - self.sample.mean(name))
            coordinates = np.linalg.lstsq(reduced.on_x, trend, rcond=1e-6)[0]
            kept = trend @ reduced.on_x @ operator @ coordinates
            shares.append(float(kept / (trend @ trend or 1)))
        return min(shares)

    def solve(self, inverse: Floats, *, from_regression: bool) -> KernelFit:
        """Compute c = c₀ + R (b − M c₀) and γ, with their covariances.

        R is the regularised `inverse`, and c₀ is zero or the ordinary regression. γ is least
        squares of y − g on the controls.
        """
        operator, target = self.equations
        start = self.regression if from_regression else np.zeros(len(target))
        curve = start + inverse @ (target - operator @ start)
        gamma = self.partialling.outcome_slopes - self.slopes @ curve

        middle = self._score_covariance(curve, gamma, start if from_regression else None)
        of_curve = self._influence_on_curve(inverse, from_regression)
        of_given = np.eye(self.partialling.given.size, len(middle), self.reduced.instruments.size)
        of_gamma = self.partialling.ols @ of_given - self.slopes @ of_curve

        # g gets the outcome's mean back, whose score is 1 × u.
        level, of_level = self.sample.mean(self.sample.layout.outcome), of_given[0]
        if self.constant is None:
            curve, of_curve = np.append(curve, level), np.vstack([of_curve, of_level])
        else:
            curve = curve + level * self.constant
            of_curve = of_curve + np.outer(self.constant, of_level)
        with_scores = of_curve @ middle
        return KernelFit(
            self.reduced.features,
            Estimate(curve, with_scores @ of_curve.T),
            Estimate(gamma, of_gamma @ middle @ of_gamma.T),
            with_scores,
            of_gamma,
        )

    def _score_covariance(self, curve: Floats, gamma: Floats, start: Floats | None) -> Floats:
        """Estimate the covariance of the means of [instruments, 1, controls] × u.

        If the fit starts at the ordinary regression, the means of regressors × e follow them, where
        e is that regression's residual.
        """
        reduced, given = self.reduced, self.partialling.given
        less_controls = given.dot(reduced.rows, self.partialling.outcome_less_controls(gamma))
        residual = less_controls - reduced.fitted(curve)
        scores = [(reduced.instruments + given.subset(slice(-1)), residual)]
        if start is not None:
            first_outcome = given.dot(reduced.rows, self.regression_outcome)
            first_residual = first_outcome - reduced.fitted(start)
            scores.append((reduced.regressors, first_residual))
        return residual_covariance(self.sample, reduced.rows, *scores)

    def _influence_on_curve(self, inverse: Floats, from_regression: bool) -> Floats:
        """Return the matrix (m × scores) that maps the scores' means to the error in c:

            R T* Q T (u − Z D s) + (I − R M) T* (e − Z D s),

        where s is the mean of [1, controls] × u, and Z D s is the part of u that centring and
        partialling out remove. The second term is the start's own error.
        """
        reduced, size = self.reduced, len(inverse)
        removed = self.partialling.removal[:, :-1]  # D
        removed[0, 0] += 1
        of_given = -reduced.operator[:, size:] @ removed
        influence = inverse @ np.hstack([reduced.influence, of_given])
        if not from_regression:
            return influence
        remaining = np.eye(size) - inverse @ self.equations[0]
        influence[:, reduced.instruments.size :] -= remaining @ reduced.regression @ removed
        return np.hstack([influence, remaining * reduced.unit])


def _given_values(partialling: Partialling, rows: Block) -> Floats:
    size = partialling.given.size
    fits_in_memory(len(rows) * size, "With these variables, the controls", "Use sieve_iv.", 1 << 27)
    return partialling.given.dot(rows, np.eye(size))


def _on_probed_range(
    partialling: Partialling, smoothers: Smoothers, exact: bool, from_regression: bool
) -> Reduced:
    """Reduce the operator to functions V that come from smoothing random probes on x."""
    on_x, on_w, rows, in_x, _ = smoothers
    given = _given_values(partialling, rows)

    def residualise(values: Floats) -> Floats:
        products = values * on_x.weights @ given / len(rows)
        return values - given @ (partialling.removal @ products)

    def project(values: Floats) -> Floats:
        return residualise(on_w(residualise(values)))

    def fallback() -> Images:
        through_curve = partialling.ols @ (given.T * on_x.weights @ on_x(given)) / len(rows)
        outcome = given @ partialling.partially_linear(through_curve)
        return krylov(on_x, project, outcome, from_regression)

    sources, values = probed_range(on_x, exact, fallback)
    return restrict(
        smoothers,
        given,
        partialling.removal,
        values=values,
        features=Smoothed.of(on_x, sources),
        convolved=in_x.of_smoothed(sources) if in_x else None,
    )


def _penalised_basis(sample: Sample, on_x: Smoother) -> Design:
    widths = on_x.sums.product.bandwidths
    families = {name: BSpline() if width else Indicator() for name, width in widths.items()}
    design = place_side(sample, families, [20 if len(widths) == 1 else 5])[0]
    advice = "Use sieve_iv with a penalty."
    fits_in_memory(sample.nobs * design.size, "The derivative penalty", advice, 1 << 26)
    return design
