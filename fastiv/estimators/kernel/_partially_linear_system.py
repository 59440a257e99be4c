"""The equations of `partially_linear_iv`, and each row's influence on their solutions.

φ = V a for m orthonormal functions V of z. With S the smoother on w, Q the residuals on the
controls and U the adjoint smoother on z applied to V, the paper's operators are

    T_Z a = S Q U a,    T_X β = S Q x β,    r = S Q y.

An influence is an array (rows × coefficients) whose weighted mean is the estimate's error.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from ..._checks import fits_in_memory
from ..._errors import IdentificationError
from ..._pool import map_over
from ..._types import Floats
from ...moments.scores import dense_design, dense_scores, residual_covariance
from ...rows.blocks import Block, slices
from ...rows.sample import Sample
from ...smoothing.kernel_sums import leave_out_sums
from ...smoothing.ranges import Range
from ...smoothing.smoother import Smoother
from ...solvers.whitening import whiten

Measure = Literal["density", "normal", "uniform", "efficient"]
UNDETERMINED = "The instruments do not determine the linear coefficients."


def measure_weights(on_w: Smoother, rows: Block, measure: Measure) -> Floats:
    """Return the instruments' density divided by τ at each row, scaled to a mean of one."""
    if measure in ("density", "efficient"):
        return np.ones(len(rows))
    logarithm = np.log(np.maximum(on_w.mass, 1e-300))
    for name in on_w.sums.product.smooth if measure == "normal" else ():
        squares = (rows[name] - np.average(rows[name], weights=on_w.weights)) ** 2
        logarithm += squares / (2 * 1.2 * np.average(squares, weights=on_w.weights))
    # A lone row far out in a normal τ's tail would otherwise outweigh all the rest.
    ratio = np.exp(np.minimum(logarithm - np.median(logarithm), np.log(100)))
    return ratio / np.average(ratio, weights=on_w.weights)


def efficient_weights(on_w: Smoother, residuals: Floats) -> Floats:
    """Return the efficient weights of §5: the reciprocal of the errors' conditional variance.

    The variance is bounded away from zero.
    """
    variance = on_w(residuals**2)
    return 1 / np.maximum(variance / (variance.mean() or 1), 0.1)


class Linearised(NamedTuple):
    """An estimate with its influence function, an array (row, coefficient)."""

    values: Floats
    influence: Floats

    def covariance(self, sample: Sample, rows: Block) -> Floats:
        scores = dense_design(len(self.values)), np.ones(len(rows))
        return residual_covariance(sample, dense_scores(rows, self.influence), scores)


@dataclass(frozen=True, eq=False)
class Variables:
    """The model's variables at the rows. z, x, the controls and the outcome are centred."""

    on_w: Smoother
    functions: Range
    z: Floats
    x: Floats
    labels: tuple[str, ...]  # of x
    controls: Floats
    outcome: Floats

    @cached_property
    def shares(self) -> Floats:
        return self.on_w.weights / len(self.outcome)

    @cached_property
    def ols(self) -> Floats:
        """Return each row's influence on the slopes on the controls, per unit of its residual."""
        return self.controls @ np.linalg.inv(self.controls.T * self.shares @ self.controls)

    def residualise(self, values: Floats) -> Floats:
        """Return Q values, the residuals after partialling out the controls."""
        if not self.controls.size:
            return values
        return values - self.controls @ (self.ols.T * self.shares @ values)

    def combined(self, coefficients: Floats) -> Floats:
        """Return [U, x] @ coefficients."""
        a, beta = np.split(coefficients, [self.functions.size])
        return self.functions.adjoint(a) + self.x @ beta

    def products(self, values: Floats) -> Floats:
        """Return the weighted means of [U, x, y] × values."""
        weighted = values * self.shares[:, None]
        linear = np.vstack([self.x.T @ weighted, self.outcome @ weighted])
        return np.vstack([self.functions.against(weighted), linear])

    def unexplained(self, a: Floats, beta: Floats) -> Floats:
        """Return y − U a − x β, from which the controls are not yet partialled out."""
        return self.outcome - self.combined(np.append(a, beta)[:, None])[:, 0]


@dataclass(frozen=True, eq=False)
class Equations:
    """The normal equations (4.1) of T = [T_Z, T_X] under one measure."""

    variables: Variables
    moment_weights: Floats  # by row: the instruments' density over τ, or the efficient weights
    instruments: Floats  # rows × (m + k): T* S Q e is the mean of instruments × e
    operator: Floats  # T*T
    target: Floats  # T* r

    @classmethod
    def of(cls, variables: Variables, moment_weights: Floats) -> "Equations":
        on_w, rows = variables.on_w, len(moment_weights)
        unit = np.eye(variables.functions.size + variables.x.shape[1])
        fits_in_memory(rows * len(unit), "The instruments", "Use sieve_iv, or fewer rows.", 1 << 28)
        instruments = np.empty((rows, len(unit)), order="F")

        def fill(columns: slice) -> Floats:
            smoothed = on_w(variables.residualise(variables.combined(unit[:, columns])))
            instruments[:, columns] = variables.residualise(
                on_w.adjoint(smoothed * moment_weights[:, None])
            )
            return variables.products(instruments[:, columns]).T

        width = 4 * max((1 << 18) // rows, 1)
        products = np.vstack(list(map_over(fill, slices(len(unit), width))))
        return cls(variables, moment_weights, instruments, products[:, :-1], products[:, -1])

    @property
    def curved(self) -> slice:
        return slice(self.variables.functions.size)

    @property
    def linear(self) -> slice:
        return slice(self.variables.functions.size, None)

    def hessian(self, alpha: float) -> Floats:
        """Return T*T with the ridge penalty α on φ alone."""
        penalty = np.zeros(len(self.target))
        penalty[self.curved] = alpha
        return self.operator + np.diag(penalty)

    def general(self, alpha: float) -> Linearised:
        """Estimate β by equation (4.10)."""
        hessian = self.hessian(alpha)
        if whiten(hessian[self.linear, self.linear]).shape[1] < self.variables.x.shape[1]:
            raise IdentificationError(UNDETERMINED)
        inverse = np.linalg.inv(hessian)
        coefficients = inverse @ self.target
        residuals = self.residuals(coefficients[self.curved], coefficients[self.linear])
        instruments = self.instruments @ inverse[self.linear].T
        return Linearised(coefficients[self.linear], instruments * residuals[:, None])

    def separate(self, rows: Block, measure: Measure) -> Linearised:
        """Estimate β by the U-statistic (3.3), with its influence function from Theorem 3.2.

        It is instrumental variables with the instruments Σⱼ K(wᵢ − wⱼ) xⱼ / τ(wᵢ), summed over the
        rows j outside i's cluster. Every array here is rows × the k linear regressors.
        """
        on_w, shares = self.variables.on_w, self.variables.shares
        residualise = self.variables.residualise
        x, outcome = residualise(self.variables.x), residualise(self.variables.outcome)
        reciprocal_density = on_w.factors[0][:, None]
        reciprocal_measure = self.moment_weights[:, None] * reciprocal_density

        def others(values: Floats) -> Floats:
            weighted = values * on_w.weights[:, None]
            return leave_out_sums(on_w.sums, weighted, on_w.fit.powers, rows.clusters)[0]

        def centred(values: Floats) -> Floats:
            return values - shares @ values

        instruments = others(x) * reciprocal_measure
        matrix = instruments.T * shares @ x
        if np.linalg.cond(matrix) > 1e10:
            raise IdentificationError(UNDETERMINED)
        beta = np.linalg.solve(matrix, instruments.T * shares @ outcome)
        error = (outcome - x @ beta)[:, None]
        # A row enters each of its pairs once by its error and once by its x.
        mirrored = others(error * reciprocal_measure)
        scores = residualise(centred(instruments)) * error + x * residualise(centred(mirrored))
        if measure in ("density", "efficient"):  # τ is itself estimated
            scores -= others(instruments * error * reciprocal_density)
        return Linearised(beta, np.linalg.solve(matrix, centred(scores).T).T)

    def for_curve(self, beta: Floats) -> tuple[Floats, Floats]:
        """Return T_Z* T_Z and T_Z* (r − T_X β), the normal equations for φ given β."""
        own = self.operator[self.curved]
        return own[:, self.curved], self.target[self.curved] - own[:, self.linear] @ beta

    @property
    def strength(self) -> float:
        """Measure the instruments' strength as the least ‖T_Z t‖² / ‖t‖².

        t runs over the smoothed linear trends in each z.
        """
        variables = self.variables
        trends = variables.functions.against(variables.z * variables.shares[:, None])
        kept = np.sum(trends * (self.operator[self.curved, self.curved] @ trends), axis=0)
        return float(np.min(kept / np.maximum(np.sum(trends**2, axis=0), 1e-300)))

    def explained(self, beta: Floats) -> float:
        """Return the share of the variance of Q (y − x β) that remains after smoothing on w."""
        variables = self.variables
        rest = variables.residualise(variables.outcome - variables.x @ beta)
        kept = variables.shares * self.moment_weights @ variables.on_w(rest) ** 2
        return float(kept / (variables.shares @ rest**2 or 1))

    def curve(self, alpha: float, beta: Floats) -> "CurveSolution":
        """Estimate φ's coefficients by (6.1): a = (α + T_Z* T_Z)⁻¹ T_Z* (r − T_X β)."""
        operator, target = self.for_curve(beta)
        inverse = np.linalg.inv(operator + alpha * np.eye(len(target)))
        a = inverse @ target
        through_beta = -inverse @ self.operator[self.curved, self.linear]
        return CurveSolution(a, self.residuals(a, beta), inverse, through_beta)

    def residuals(self, a: Floats, beta: Floats) -> Floats:
        return self.variables.residualise(self.variables.unexplained(a, beta))

    def gamma(self, alpha: float, beta: Linearised) -> Linearised:
        """Estimate γ by least squares of y − φ − x′β on the controls, with φ at this α.

        With D_U and D_x the slopes of U and of x on the controls, its error is that of plain least
        squares, less D_U′ times the error in a, and less D_x′ times the error in β.
        """
        variables, curve = self.variables, self.curve(alpha, beta.values)
        slopes = variables.products(variables.ols)  # of [U, x, y] on the controls
        of_curve, of_x = slopes[:-1][self.curved], slopes[:-1][self.linear]
        gamma = slopes[-1] - curve.a @ of_curve - beta.values @ of_x
        direct = variables.ols - self.instruments[:, self.curved] @ (curve.inverse.T @ of_curve)
        through_beta = beta.influence @ (of_x + curve.through_beta.T @ of_curve)
        return Linearised(gamma, direct * curve.residuals[:, None] - through_beta)


class CurveSolution(NamedTuple):
    """φ's coefficients a, with the matrices that give their estimation error.

    That error is inverse @ (the mean of instruments × u) + through_beta @ (the error in β).
    """

    a: Floats
    residuals: Floats
    inverse: Floats
    through_beta: Floats
