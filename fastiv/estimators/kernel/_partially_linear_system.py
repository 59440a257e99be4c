"""The equations of `partially_linear_iv`, and each row's influence on their solutions."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..._errors import IdentificationError
from ..._types import Floats
from ...rows.blocks import Block
from ...smoothing.smoother import Smoother, over_others
from ...solvers.regularisation import Path, alpha_grid, choose_alpha
from ...solvers.whitening import whiten

Measure = Literal["density", "normal", "uniform", "efficient"]


def emphasis_under(on_w: Smoother, rows: Block, measure: Measure) -> Floats:
    """The instruments' density over τ at each row, with a mean of one."""
    if measure in ("density", "efficient"):
        return np.ones(len(rows))
    logarithm = np.log(np.maximum(on_w.mass, 1e-300))
    for name in on_w.sums.product.smooth if measure == "normal" else ():
        squares = (rows[name] - np.average(rows[name], weights=on_w.weights)) ** 2
        logarithm += squares / (2 * 1.2 * np.average(squares, weights=on_w.weights))
    # A lone row far out in a normal τ's tail would otherwise outweigh all the rest.
    ratio = np.exp(np.minimum(logarithm - np.median(logarithm), np.log(100)))
    return ratio / np.average(ratio, weights=on_w.weights)


@dataclass(frozen=True, eq=False)
class System:
    """The columns [functions of z, x, outcome], net of the controls, and their smooths on w."""

    on_w: Smoother
    size: int  # the number of functions
    columns: Floats
    smoothed: Floats
    controls: Floats
    ols: Floats  # rows × controls: each row's influence on a regression on the controls
    slopes: Floats  # of the columns on the controls

    @classmethod
    def of(
        cls, on_w: Smoother, functions: Floats, x: Floats, controls: Floats, outcome: Floats
    ) -> "System":
        weights, columns = on_w.weights / len(outcome), np.column_stack([functions, x, outcome])
        ols = controls @ np.linalg.inv(controls.T * weights @ controls)
        slopes = ols.T * weights @ columns
        columns -= controls @ slopes
        return cls(on_w, functions.shape[1], columns, on_w(columns), controls, ols, slopes)

    def net(self, values: Floats) -> Floats:
        return values - self.controls @ (self.ols.T * self.on_w.weights @ values / len(values))

    def _equations(self, emphasis: Floats, count: int) -> tuple[Floats, Floats]:
        """T*T for the first `count` columns against all, and the instruments that this implies."""
        left = self.smoothed[:, :count] * emphasis[:, None]
        return left.T * self.on_w.weights @ self.smoothed / len(left), left

    def general(self, alpha: float, emphasis: Floats) -> tuple[Floats, Floats]:
        """β by (4.10), which is a ridge on φ alone, and each row's influence on it."""
        size, free = self.size, self.columns.shape[1] - 1
        products, left = self._equations(emphasis, free)
        hessian = products[:, :free] + np.diag(alpha * (np.arange(free) < size))
        if whiten(hessian[size:, size:]).shape[1] < free - size:
            raise IdentificationError("The instruments do not determine the linear coefficients.")
        inverse = np.linalg.inv(hessian)
        coefficients = inverse @ products[:, -1]
        residuals = self.columns @ np.append(-coefficients, 1)
        return coefficients[size:], self.net(
            self.on_w.adjoint(left @ inverse[size:].T)
        ) * residuals[:, None]

    def complete(
        self, alpha: float | None, emphasis: Floats, beta: Floats, of_beta: Floats
    ) -> tuple[Floats, Floats, Floats, Path | None]:
        """Given β: all coefficients, the residuals, each row's influence, and how α was chosen."""
        products, left = self._equations(emphasis, self.size)
        operator, given = np.split(products, [self.size], axis=1)
        target, unit, path = given @ np.append(-beta, 1), np.eye(self.size), None
        if alpha is None:
            path = choose_alpha(operator, unit, target, unit, alpha_grid(len(left)))
            alpha = path.chosen
        inverse = np.linalg.inv(operator + alpha * unit)
        signed = np.concatenate([-inverse @ target, -beta, [1]])
        residuals = self.columns @ signed
        direct = self.net(self.on_w.adjoint(left)) * residuals[:, None]
        scores = np.hstack([(direct - of_beta @ given[:, :-1].T) @ inverse, of_beta])
        of_gamma = self.ols * residuals[:, None] - scores @ self.slopes[:, :-1].T
        return (
            np.append(-signed[:-1], self.slopes @ signed),
            residuals,
            np.hstack([scores, of_gamma]),
            path,
        )

    def separate(self, rows: Block, measure: Measure, emphasis: Floats) -> tuple[Floats, Floats]:
        """β by (3.3), a U-statistic, and each row's influence on it by Theorem 3.2."""
        on_w, x, outcome = self.on_w, self.columns[:, self.size : -1], self.columns[:, -1]
        weights, tilt = on_w.weights / len(x), emphasis * on_w.factors[0]  # tilt is 1 / τ

        def others(values: Floats) -> Floats:
            return over_others(
                on_w.sums, values * on_w.weights[:, None], on_w.fit.powers, rows.clusters
            )[0]

        instruments = others(x) * tilt[:, None]
        matrix = instruments.T * weights @ x
        if np.linalg.cond(matrix) > 1e10:
            raise IdentificationError("The instruments do not determine the linear coefficients.")
        beta = np.linalg.solve(matrix, instruments.T * weights @ outcome)
        error = (outcome - x @ beta)[:, None]
        mirrored = others(error * tilt[:, None])
        scores = self.net(instruments - weights @ instruments) * error + x * self.net(
            mirrored - weights @ mirrored
        )
        if measure in ("density", "efficient"):  # τ is itself estimated
            scores -= others(instruments * error * on_w.factors[0][:, None])
        return beta, np.linalg.solve(matrix, (scores - weights @ scores).T).T
