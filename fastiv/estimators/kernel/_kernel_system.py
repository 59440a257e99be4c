"""The small linear system that `kernel_iv` regularises."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..._checks import fits_in_memory
from ..._types import Floats
from ...bases.design import Design
from ...bases.families import BSpline, Indicator
from ...bases.linear_terms import Linear
from ...bases.sieve import centred_outcome, place_side
from ...moments.scores import ONE, residual_covariance
from ...rows.blocks import Block
from ...rows.sample import Sample
from ...smoothing.reduced_operator import (
    Reduced,
    assemble,
    can_assemble,
    criterion_rows,
    krylov,
    restrict,
    smoother_range,
)
from ...smoothing.smoothed_functions import Smoothed
from ...smoothing.smoother import Smoother


@dataclass(frozen=True, eq=False)
class Netting:
    """Least squares on the controls. γ is that of y − g, so T sees everything net of them."""

    given: Design  # Z = [1, controls, centred outcome]
    centring: Floats  # the centred controls are Z @ centring
    ols: Floats  # a variable's slopes are ols @ (the means of [1, controls] × that variable)
    outcome_slopes: Floats

    @classmethod
    def of(cls, sample: Sample, controls: Linear, gram: Floats) -> "Netting":
        """`gram` is that of Z."""
        given = ONE + controls.design + Design.of(centred_outcome(sample))
        centring = np.vstack([-controls.means, np.eye(controls.size), np.zeros(controls.size)])
        ols = np.linalg.inv(gram[:-1, :-1])[1:]
        return cls(given, centring, ols, ols @ gram[:-1, -1])

    def slopes(self, products: Floats) -> Floats:
        """Of variables V on the controls, from the means of Z × V."""
        return self.ols @ products[:-1]

    def net(self, of_variables: Floats, of_given: Floats, slopes: Floats) -> Floats:
        """L(V − centred controls @ slopes), from L V and L Z, for any linear map L."""
        return of_variables - of_given @ (self.centring @ slopes)

    def outcome_net_of(self, slopes: Floats) -> Floats:
        """y − centred controls @ slopes, as a combination of Z."""
        unit = np.eye(self.given.size)
        outcome = unit[:, -1]
        return self.net(outcome, unit, slopes)


class KernelFit(NamedTuple):
    curve: Floats  # coefficients on the reduced operator's features
    curve_covariance: Floats
    gamma: Floats
    gamma_covariance: Floats


@dataclass(frozen=True, eq=False)
class System:
    """T*T g = T*T y net of the controls, in the coordinates of the functions V."""

    sample: Sample
    netting: Netting
    reduced: Reduced
    penalty: Floats
    constant: Floats | None = None  # its coordinates, if the functions hold it

    @classmethod
    def of(
        cls,
        sample: Sample,
        rows: Block,
        netting: Netting,
        *,
        on_x: Smoother,
        on_w: Smoother,
        order: int,
        exact: bool,
        stepping: bool,
    ) -> "System":
        """V is the grid's splines where those are few, a B-spline basis under a derivative
        penalty, and otherwise spans the range of T*."""
        given = netting.given
        if not order and can_assemble(on_x, on_w):
            reduced = assemble(on_x, on_w, rows, given)
            return cls(sample, netting, reduced, np.eye(len(reduced.operator)))
        fits_in_memory(
            len(rows) * given.size, "With these variables, the controls", "Use sieve_iv.", 1 << 27
        )
        given_values = given.dot(rows, np.eye(given.size))
        if order:
            design = _penalised_basis(sample, on_x)
            values = design.dot(rows, np.eye(design.size))
            reduced = restrict(on_x, on_w, rows, given_values, values, design)
            return cls(sample, netting, reduced, design.roughness(order), design.constant)

        def net(values: Floats) -> Floats:
            products = values * on_x.weights @ given_values / len(rows)
            return netting.net(values, given_values, netting.slopes(products))

        outcome = net(given_values[:, -1])
        fallback = partial(krylov, on_x, lambda values: on_w(net(values)), outcome, stepping)
        values, sources = smoother_range(on_x, exact, fallback)
        reduced = restrict(on_x, on_w, rows, given_values, values, Smoothed.of(on_x, sources))
        return cls(sample, netting, reduced, np.eye(values.shape[1]))

    @cached_property
    def slopes(self) -> Floats:
        """Of V on the controls."""
        return self.netting.slopes(self.reduced.products)

    @cached_property
    def net_outcome(self) -> Floats:
        return self.netting.outcome_net_of(self.netting.outcome_slopes)

    def net(self, matrix: Floats) -> tuple[Floats, Floats]:
        """From a linear map of [V, Z]: that of V and that of y, both net of the controls."""
        of_functions, of_given = np.split(matrix, [len(self.penalty)], axis=1)
        return self.netting.net(of_functions, of_given, self.slopes), of_given @ self.net_outcome

    @cached_property
    def equations(self) -> tuple[Floats, Floats]:
        """The operator M and the target b of M c = b."""
        return self.net(self.reduced.operator)

    @property
    def regression(self) -> Floats:
        """The coordinates of T* y, the ordinary regression."""
        return self.reduced.regression @ self.net_outcome

    def strength(self, weights: Floats) -> float:
        """The least share of an endogenous regressor's own variation that T*T keeps.

        Each regressor is represented in the functions, at the rows that the criteria use.
        """
        reduced, given = self.reduced, self.netting.given
        some, scale = criterion_rows(weights)
        given_values = scale * given.dot(reduced.rows.take(some), np.eye(given.size))
        operator, shares = self.equations[0], [1.0]
        for name in self.sample.layout.endogenous:
            trend = scale[:, 0] * (reduced.rows[name][some] - self.sample.mean(name))
            coefficients = np.linalg.lstsq(reduced.on_x, trend, rcond=1e-6)[0]
            net = self.netting.net(trend, given_values, self.slopes @ coefficients)
            kept = net @ reduced.on_x @ operator @ coefficients
            shares.append(float(kept / (trend @ trend or 1)))
        return min(shares)

    def solve(self, inverse: Floats, *, from_regression: bool) -> KernelFit:
        """c = c₀ + R (b − M c₀), with R the regularised inverse and c₀ zero or the regression."""
        reduced, netting = self.reduced, self.netting
        operator, target = self.equations
        start = self.regression if from_regression else np.zeros(len(target))
        curve = start + inverse @ (target - operator @ start)
        gamma = netting.outcome_slopes - self.slopes @ curve

        # The scores are [instruments, 1, controls] × u and, from the regression, V × its residual.
        count, given = reduced.instruments.size, netting.given
        residual = given.dot(reduced.rows, netting.outcome_net_of(gamma)) - reduced.fitted(curve)
        scores = [(reduced.instruments + given.subset(slice(-1)), residual)]
        if from_regression:
            first_residual = given.dot(reduced.rows, self.net_outcome) - reduced.fitted(start)
            scores.append((reduced.regressors, first_residual))
        middle = residual_covariance(self.sample, reduced.rows, *scores)

        of_curve = self._influence_on_curve(inverse, from_regression)
        of_gamma = -self.slopes @ of_curve
        of_gamma[:, count : count + given.size - 1] += netting.ols

        # g gets the outcome's mean back, whose score is 1 × u.
        level = self.sample.mean(self.sample.layout.outcome)
        of_level = np.zeros(len(middle))
        of_level[count] = 1
        if self.constant is None:
            curve, of_curve = np.append(curve, level), np.vstack([of_curve, of_level])
        else:
            curve = curve + level * self.constant
            of_curve = of_curve + np.outer(self.constant, of_level)
        return KernelFit(
            curve, of_curve @ middle @ of_curve.T, gamma, of_gamma @ middle @ of_gamma.T
        )

    def _influence_on_curve(self, inverse: Floats, from_regression: bool) -> Floats:
        """The matrix (functions × scores) from the scores' means to the error in c:

            R T*T (u − Z D m) + (I − R M) T* (e − Z D m),

        where m is the mean of [1, controls] × u, and Z D m is the part of u that centring and
        netting remove. The second term is the start's own error, with e the regression's residual.
        """
        reduced, size = self.reduced, len(inverse)
        removed = self.netting.centring @ self.netting.ols  # D
        removed[0, 0] += 1
        influence = inverse @ np.hstack([reduced.influence, -reduced.operator[:, size:] @ removed])
        if not from_regression:
            return influence
        remaining = np.eye(size) - inverse @ self.equations[0]
        influence[:, reduced.instruments.size :] -= remaining @ reduced.regression @ removed
        return np.hstack([influence, remaining * reduced.unit])


def _penalised_basis(sample: Sample, on_x: Smoother) -> Design:
    widths = on_x.sums.product.bandwidths
    families = {name: BSpline() if width else Indicator() for name, width in widths.items()}
    design = place_side(sample, families, [20 if len(widths) == 1 else 5])[0]
    advice = "Use sieve_iv with a penalty."
    fits_in_memory(sample.nobs * design.size, "The derivative penalty", advice, 1 << 26)
    return design
