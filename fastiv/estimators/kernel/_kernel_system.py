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
from ._partialling import Netting


class KernelFit(NamedTuple):
    features: Any  # V, and then the constant unless V holds it
    curve: Estimate  # the coefficients on them
    gamma: Estimate


@dataclass(frozen=True, eq=False)
class System:
    sample: Sample
    netting: Netting
    reduced: Reduced
    weights: Floats  # of the rows, with a mean of one
    penalty: Floats  # m × m: Tikhonov's weight multiplies c′ penalty c
    constant: Floats | None = None  # its coordinates, if the functions hold it

    @classmethod
    def on_range(
        cls,
        sample: Sample,
        netting: Netting,
        smoothers: Smoothers,
        *,
        exact: bool,
        from_regression: bool,
    ) -> "System":
        """V spans the range of T*: it is the grid's splines where those are few."""
        if has_small_grid(smoothers.on_x) and has_small_grid(smoothers.on_w):
            reduced = assemble(smoothers, netting.given, netting.removal)
        else:
            reduced = _on_probed_range(netting, smoothers, exact, from_regression)
        return cls(sample, netting, reduced, smoothers.on_x.weights, np.eye(len(reduced.operator)))

    @classmethod
    def on_splines(
        cls, sample: Sample, netting: Netting, smoothers: Smoothers, order: int
    ) -> "System":
        """V is a B-spline basis, with a penalty on the derivative of this order."""
        given = _given_values(netting, smoothers.rows)
        design = _penalised_basis(sample, smoothers.on_x)
        values = design.dot(smoothers.rows, np.eye(design.size))
        reduced = restrict(smoothers, given, netting.removal, values=values, features=design)
        weights = smoothers.on_x.weights
        return cls(sample, netting, reduced, weights, design.roughness(order), design.constant)

    @property
    def has_controls(self) -> bool:
        return bool(len(self.netting.ols))

    @cached_property
    def slopes(self) -> Floats:
        """Of V on the controls."""
        return self.netting.ols @ self.reduced.products

    @cached_property
    def net_outcome(self) -> Floats:
        """Q y, as a combination of Z."""
        return self.netting.outcome_net_of(self.netting.outcome_slopes)

    def net(self, matrix: Floats) -> tuple[Floats, Floats]:
        """From L [V, Z] for a linear map L: L Q V and L Q y."""
        of_functions, of_given = np.split(matrix, [len(self.penalty)], axis=1)
        return self.netting.net(of_functions, of_given, self.slopes), of_given @ self.net_outcome

    @cached_property
    def equations(self) -> tuple[Floats, Floats]:
        """M and b."""
        return self.net(self.reduced.operator)

    @cached_property
    def smoothed(self) -> tuple[Floats, Floats]:
        """T Q V and T Q y at some rows, scaled so that squares sum to a mean."""
        return self.net(self.reduced.on_w)

    @cached_property
    def regression_outcome(self) -> Floats:
        return self.netting.partially_linear(self.slopes @ self.reduced.regression)

    @property
    def regression(self) -> Floats:
        """The coordinates of the ordinary regression."""
        return self.reduced.regression @ self.regression_outcome

    @property
    def explained(self) -> float:
        """The share of Q y's variance that smoothing on w keeps."""
        variance = self.net_outcome @ self.netting.gram @ self.net_outcome
        return float(np.sum(self.smoothed[1] ** 2) / (variance or 1))

    @cached_property
    def strength(self) -> float:
        """The least ⟨t, M t⟩ / ⟨t, t⟩ over the centred endogenous regressors t."""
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
        """c = c₀ + R (b − M c₀), with R the regularised inverse and c₀ zero or the regression.
        γ is least squares of y − g on the controls."""
        operator, target = self.equations
        start = self.regression if from_regression else np.zeros(len(target))
        curve = start + inverse @ (target - operator @ start)
        gamma = self.netting.outcome_slopes - self.slopes @ curve

        middle = self._score_covariance(curve, gamma, start if from_regression else None)
        of_curve = self._influence_on_curve(inverse, from_regression)
        of_given = np.eye(self.netting.given.size, len(middle), self.reduced.instruments.size)
        of_gamma = self.netting.ols @ of_given - self.slopes @ of_curve

        # g gets the outcome's mean back, whose score is 1 × u.
        level, of_level = self.sample.mean(self.sample.layout.outcome), of_given[0]
        if self.constant is None:
            curve, of_curve = np.append(curve, level), np.vstack([of_curve, of_level])
        else:
            curve = curve + level * self.constant
            of_curve = of_curve + np.outer(self.constant, of_level)
        return KernelFit(
            self.reduced.features,
            Estimate(curve, of_curve @ middle @ of_curve.T),
            Estimate(gamma, of_gamma @ middle @ of_gamma.T),
        )

    def _score_covariance(self, curve: Floats, gamma: Floats, start: Floats | None) -> Floats:
        """Of the means of [instruments, 1, controls] × u and, after a start at the regression,
        of regressors × e, where e is that regression's residual."""
        reduced, given = self.reduced, self.netting.given
        net_of_controls = given.dot(reduced.rows, self.netting.outcome_net_of(gamma))
        residual = net_of_controls - reduced.fitted(curve)
        scores = [(reduced.instruments + given.subset(slice(-1)), residual)]
        if start is not None:
            first_outcome = given.dot(reduced.rows, self.regression_outcome)
            first_residual = first_outcome - reduced.fitted(start)
            scores.append((reduced.regressors, first_residual))
        return residual_covariance(self.sample, reduced.rows, *scores)

    def _influence_on_curve(self, inverse: Floats, from_regression: bool) -> Floats:
        """The matrix (m × scores) from the scores' means to the error in c:

            R T* Q T (u − Z D s) + (I − R M) T* (e − Z D s),

        where s is the mean of [1, controls] × u, and Z D s is the part of u that centring and
        netting remove. The second term is the start's own error.
        """
        reduced, size = self.reduced, len(inverse)
        removed = self.netting.removal[:, :-1]  # D
        removed[0, 0] += 1
        of_given = -reduced.operator[:, size:] @ removed
        influence = inverse @ np.hstack([reduced.influence, of_given])
        if not from_regression:
            return influence
        remaining = np.eye(size) - inverse @ self.equations[0]
        influence[:, reduced.instruments.size :] -= remaining @ reduced.regression @ removed
        return np.hstack([influence, remaining * reduced.unit])


def _given_values(netting: Netting, rows: Block) -> Floats:
    size = netting.given.size
    fits_in_memory(len(rows) * size, "With these variables, the controls", "Use sieve_iv.", 1 << 27)
    return netting.given.dot(rows, np.eye(size))


def _on_probed_range(
    netting: Netting, smoothers: Smoothers, exact: bool, from_regression: bool
) -> Reduced:
    on_x, on_w, rows = smoothers
    given = _given_values(netting, rows)

    def net(values: Floats) -> Floats:
        products = values * on_x.weights @ given / len(rows)
        return values - given @ (netting.removal @ products)

    def project(values: Floats) -> Floats:
        return net(on_w(net(values)))

    def fallback() -> Images:
        through_curve = netting.ols @ (given.T * on_x.weights @ on_x(given)) / len(rows)
        outcome = given @ netting.partially_linear(through_curve)
        return krylov(on_x, project, outcome, from_regression)

    sources, values = probed_range(on_x, exact, fallback)
    features = Smoothed.of(on_x, sources)
    return restrict(smoothers, given, netting.removal, values=values, features=features)


def _penalised_basis(sample: Sample, on_x: Smoother) -> Design:
    widths = on_x.sums.product.bandwidths
    families = {name: BSpline() if width else Indicator() for name, width in widths.items()}
    design = place_side(sample, families, [20 if len(widths) == 1 else 5])[0]
    advice = "Use sieve_iv with a penalty."
    fits_in_memory(sample.nobs * design.size, "The derivative penalty", advice, 1 << 26)
    return design
