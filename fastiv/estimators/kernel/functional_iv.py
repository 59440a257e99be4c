"""The linear model whose regressor is a curve."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import eigh_tridiagonal

from fastiv_ext import kernels

from ..._checks import MAX_COLUMNS, integer, numbers, positive
from ..._config import entry_point
from ..._errors import FastIVError, IdentificationError
from ..._types import Floats, Seed
from ...bases.axis import Axis
from ...bases.design import Column, Design
from ...bases.families import BSpline
from ...inference.bands import Draws, Multiplier
from ...inference.checks import Diagnostics
from ...inference.first_stage import FirstStage
from ...inference.strength import Strength, start_strength
from ...moments.controls import SMALLEST_CURVE
from ...moments.gram import mean_products
from ...moments.scores import covariance_label, dense_design, dense_scores, residual_covariance
from ...results.domain import Domain, Variable
from ...results.door import check_and_report
from ...results.expansion import Expansion
from ...rows.blocks import Block, Memory, check_finite
from ...rows.sample import Sample
from ...smoothing.smoother import unit_weights
from ...solvers.regularisation import Path
from ...solvers.whitening import square_root
from ...sources.arrays import Arrays, as_numeric, read_arrays
from ...sources.frames import check_pairing
from ...sources.streams import open_stream
from ._kernel_result import KernelResult


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CoefficientFunction(KernelResult):
    """β as a curve in ``t``.

    Attributes
    ----------
    intercept : float
    """

    intercept: float
    _quadrature: Floats

    def predict(self, curves: Any) -> Floats:
        """The intercept plus ∫ x β, for each row of `curves`."""
        rows = _table("curves", curves)
        if rows.shape[1] != len(self._quadrature):
            raise FastIVError(
                f"curves needs {len(self._quadrature)} columns, one for each grid point."
            )
        return self.intercept + rows @ (self._quadrature * self._expansion.coefficients)

    def residuals(self, data: tuple[Any, Any]) -> Floats:
        """From the pair ``(y, curves)``."""
        y, curves = data
        check_pairing({"y": y, "curves": curves})
        outcome, fitted = _table("y", y), self.predict(curves)
        if outcome.shape != (len(fitted), 1):
            raise FastIVError(f"y needs one value for each of the {len(fitted):,} curves.")
        return outcome[:, 0] - fitted


@entry_point
def functional_iv(
    y: Any,
    curves: Any,
    instruments: Any,
    *,
    grid: Any,
    alpha: float | None = None,
    penalty_order: int = 0,
    efficient: bool = False,
    weights: Any = None,
    cluster: Any = None,
    draws: int = 999,
    rng: Seed = None,
) -> CoefficientFunction:
    """Estimate β in y = a + ∫ x(t) β(t) dt + u, where u is uncorrelated with the instruments.

    Parameters
    ----------
    y : (n,) array
    curves : (n, m) array
        x at the grid's points.
    instruments : (n, k) array
        Curves on the same grid, or any variables on a common scale.
    grid : (m,) increasing array
    alpha : float, optional
        Tikhonov's weight, relative to the largest eigenvalue of T*T. By default, the one whose
        estimate is nearest to the posterior mean under the likeliest normal prior.
    penalty_order : int
        s, from 0 to 4: the penalty is ‖(1 − D²)^(s/2) β‖², with the grid scaled to [0, 1].
    efficient : bool
        Weight the equations by the regularised inverse of the instruments' covariance.
    weights, cluster : (n,) array, optional
    draws, rng
        As for `sieve_iv`.

    Returns
    -------
    CoefficientFunction

    References
    ----------
    Florens (2010), §2, equations (2.16) and (2.21).

    Examples
    --------
    >>> data = fi.simulate.functional(200_000, points=21, rng=0).data  # β(t) = sin πt
    >>> fi.functional_iv(**data, penalty_order=2).curve([0.5]).round(1)
    array([1.])
    """
    plan, grid = Draws.of(draws, rng), np.array(numbers("grid", grid))
    integer("penalty_order", penalty_order, 0, 4)
    check_pairing(
        {
            "y": y,
            "curves": curves,
            "instruments": instruments,
            "weights": weights,
            "cluster": cluster,
        }
    )
    x, w, outcome = _table("curves", curves), _table("instruments", instruments), _table("y", y)
    if grid.shape != (x.shape[1],) or len(grid) < 2 or (np.diff(grid) <= 0).any():
        raise FastIVError(
            f"grid must hold {x.shape[1]} increasing points, one for each column of curves, and "
            "at least 2."
        )
    if not len(x) == len(w) == len(outcome):
        raise FastIVError(
            f"y, curves and instruments have {len(outcome)}, {len(x)} and {len(w)} rows."
        )
    index = np.where(np.isnan(x).any(axis=1) | np.isnan(w).any(axis=1), np.nan, np.arange(len(x)))
    sample = read_arrays(Arrays(outcome, index, None, weights=weights, cluster=cluster))
    rows = sample.rows("functional_iv")
    shares, kept = unit_weights(rows) / len(rows), rows["x"].astype(int)
    x, w, outcome = x[kept], w[kept], rows["y"] - sample.mean("y")
    x_mean, quadrature = shares @ x, np.convolve(np.diff(grid), [0.5, 0.5])
    x, w = (
        (x - x_mean) * quadrature,
        (w - shares @ w) * (np.sqrt(quadrature) if w.shape == x.shape else 1),
    )

    # Principal components of the instruments: no more of them than rows or columns.
    _, spread, axes = np.linalg.svd(w * np.sqrt(shares)[:, None], full_matrices=False)
    rank = np.count_nonzero(spread > 1e-7 * spread[0])
    components, spread = w @ axes[:rank].T / spread[:rank], spread[:rank] / (spread[0] or 1)
    smooth = _hilbert_scale(grid, quadrature, penalty_order)
    operator, moments = components.T * shares @ x @ smooth, components.T * shares @ outcome
    if not rank or not np.ptp(x, axis=0).any() or not operator.any():
        raise IdentificationError("The curves and the instruments must vary, and be correlated.")
    weighting = spread**2 / (spread**2 + len(rows) ** -0.5) if efficient else spread
    u, values, vt = np.linalg.svd(weighting[:, None] * operator, full_matrices=False)

    def inverse(weight: float) -> Floats:
        return smooth @ vt.T * (values / (values**2 + weight * values[0] ** 2))

    pulls, path = u.T * weighting, None
    if alpha is None:
        target = _posterior_mean(operator, moments, x @ smooth, outcome, shares)
        alphas = 10.0 ** np.arange(-12, 0.1, 0.125)
        filters = values / (values**2 + alphas[:, None] * values[0] ** 2)
        distances = ((filters * (pulls @ moments) @ vt - target) @ smooth.T) ** 2 @ quadrature
        path = Path("alpha", alphas, distances, float(alphas[distances.argmin()]))
    alpha = positive("alpha", path.chosen if path else alpha)
    step = inverse(alpha)
    beta = step @ (pulls @ moments)
    scored = dense_scores(rows, components @ pulls.T)
    middle = residual_covariance(sample, scored, (dense_design(len(pulls)), outcome - x @ beta))

    table = kernels.bspline_table(grid, 1)
    design = Design.of(
        (Axis("t", BSpline(1), grid[0], grid[-1], grid, len(grid) - 1, table, 2, 1),)
    )
    root = square_root(middle) @ step.T
    facts = (
        ("Penalty", f"alpha {alpha:.3g}, order {penalty_order}"),
        ("Weighting", "efficient" if efficient else ""),
    )
    notes = ["The bands leave out the bias from regularisation."]
    about = check_and_report(
        "Functional instrumental variables",
        sample,
        Diagnostics(
            SMALLEST_CURVE, _strength(sample, rows, x / np.sqrt(quadrature), components, shares)
        ),
        *facts,
        ("Covariance", covariance_label(sample)),
        notes=notes,
    )
    return CoefficientFunction(
        nobs=sample.nobs,
        alpha=alpha,
        intercept=float(sample.mean("y") - x_mean * quadrature @ beta),
        _about=replace(about, outcome="β(t)"),
        _domain=Domain((Variable("t", grid[0], grid[-1], grid.mean()),)),
        _expansion=Expansion(
            design, beta, root.T @ root, Multiplier(plan, root, ((design, slice(None)),))
        ),
        _layout=sample.layout,
        _path=path,
        _quadrature=quadrature,
    )


def _strength(
    sample: Sample, rows: Block, curves: Floats, components: Floats, shares: Floats
) -> Strength:
    """That of the instruments' first few principal components, for the curves' first."""
    weighted = curves * np.sqrt(shares)[:, None]
    leading = curves @ np.linalg.eigh(weighted.T @ weighted)[1][:, -1]
    columns = np.column_stack([leading / np.sqrt(shares @ leading**2), components[:, :32]])
    named = {f"component {j}": column for j, column in enumerate(columns.T)}
    inner = replace(sample, source=Memory(rows.with_columns(named)), steps=())
    design = Design.of(Column(None), *map(Column, named))
    unit = np.eye(design.size)
    sets = [unit[:, 2 : 2 + count] for count in (1, 2, 3, 6, 12, 32) if count < 2 * design.size]
    gram, target = mean_products(inner, design), {"curves": unit[:, 1:2]}
    return start_strength(inner, FirstStage(design, gram, unit[:, :1], sets, target, {}))()


def _table(name: str, values: Any) -> Floats:
    if open_stream(values):
        raise FastIVError(f"functional_iv needs {name} as an array in memory.")
    array = as_numeric(name, values)
    if array.ndim not in (1, 2) or not array.size or array[0].size > MAX_COLUMNS:
        raise FastIVError(
            f"{name} must have rows and 1 to {MAX_COLUMNS:,} columns, not shape {array.shape}."
        )
    table = array.reshape(len(array), -1).astype(float, copy=False)
    check_finite(name, table)
    return table


def _hilbert_scale(grid: Floats, quadrature: Floats, order: int) -> Floats:
    """Columns: functions on the grid that are orthonormal in the penalty's norm."""
    length = grid[-1] - grid[0]
    root, stiffness = np.sqrt(quadrature / length), length / np.diff(grid)
    if not order:
        return np.diag(1 / root)
    diagonal = np.convolve(stiffness, [1, 1]) / root**2
    values, vectors = eigh_tridiagonal(diagonal, -stiffness / root[1:] / root[:-1])
    return vectors / root[:, None] / (1 + np.maximum(values, 0)) ** (order / 2)


def _posterior_mean(
    operator: Floats, moments: Floats, x: Floats, outcome: Floats, shares: Floats
) -> Floats:
    """When the whitened moments have the variance σ²/n and the coefficients a normal prior, whose
    variance is chosen by marginal likelihood."""
    u, values, vt = np.linalg.svd(operator, full_matrices=False)
    pulls, priors = u.T @ moments, 10.0 ** np.arange(-3, 14, 0.125)[:, None] / values[0] ** 2
    ratios, mean = 1 + priors * values**2, np.zeros(len(vt.T))
    for _ in range(3):  # σ² comes from the last round's residuals
        noise = shares @ (outcome - x @ mean) ** 2 / len(outcome)
        best = np.argmin((noise * np.log(ratios) + pulls**2 / ratios).sum(axis=1))
        mean = (priors[best] * values / ratios[best] * pulls) @ vt
    return mean
