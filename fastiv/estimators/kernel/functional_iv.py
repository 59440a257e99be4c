"""The linear model whose regressor is a curve."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._checks import MAX_COLUMNS, choice, integer, numbers, positive
from ..._config import entry_point
from ..._errors import FastIVError
from ..._types import Floats, Seed
from ...bases.design import Column, Design
from ...bases.placing import spline_between
from ...diagnostics.checks import Diagnostics
from ...diagnostics.first_stage import FirstStage
from ...diagnostics.strength import Strength, start_strength
from ...inference.bootstrap.multiplier import Draws, Multiplier
from ...moments.controls import SMALLEST_CURVE
from ...moments.gram import mean_products
from ...moments.scores import covariance_label, dense_design, dense_scores, residual_covariance
from ...results.bias_allowance import ComparedExpansion
from ...results.domain import Domain
from ...results.expansion import Expansion
from ...results.reporting import check_and_report
from ...results.variable import Variable
from ...rows.blocks import Block, Memory, check_finite
from ...rows.sample import Sample
from ...smoothing.smoother import unit_weights
from ...solvers.whitening import square_root
from ...sources.arrays import Arrays, as_numeric, read_arrays
from ...sources.frames import check_pairing
from ...sources.streams import open_stream
from ._functional_posterior import posterior_expansion
from ._functional_system import Curves, System
from ._kernel_result import KernelResult

BIAS_NOTE = "The bands leave out the bias from regularisation."
BIAS_INCLUDED = (
    "The bands include the bias from regularisation. They assume that β's fine detail, which the "
    "curves cannot resolve, is no larger than its broad shape suggests."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CoefficientFunction(KernelResult):
    """The coefficient function β of `functional_iv`, as a curve in ``t``.

    Attributes
    ----------
    intercept : float
        The constant a in y = a + ∫ x(t) β(t) dt + u.
    """

    intercept: float
    _slopes: Floats  # on the curves' values: β at the grid's points, times the quadrature

    def predict(self, curves: Any) -> Floats:
        """Return the prediction a + ∫ x(t) β(t) dt for each curve x.

        Parameters
        ----------
        curves : (n, m) array
            A row for each curve, with its values at the fit's grid points.

        Returns
        -------
        (n,) array
        """
        rows = _table("curves", curves)
        if rows.shape[1] != len(self._slopes):
            raise FastIVError(f"curves needs {len(self._slopes)} columns, one for each grid point.")
        return self.intercept + rows @ self._slopes

    def residuals(self, data: tuple[Any, Any]) -> Floats:
        """Return y less its prediction.

        Parameters
        ----------
        data : tuple
            The pair ``(y, curves)``, with the shapes that `functional_iv` takes.

        Returns
        -------
        (n,) array
        """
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
    include_bias: bool = True,
    weights: Any = None,
    cluster: Any = None,
    draws: int = 999,
    rng: Seed = None,
) -> CoefficientFunction:
    """Estimate β in y = a + ∫ x(t) β(t) dt + u, where u is uncorrelated with the instruments.

    Parameters
    ----------
    y : (n,) array
        The outcome.
    curves : (n, m) array
        The regressor x at the grid's points.
    instruments : (n, k) array
        Curves on the same grid, or any variables on a common scale. With m columns they are taken
        to be curves.
    grid : (m,) increasing array
        The values of t at which the curves are observed. Integrals use the trapezoidal rule.
    alpha : float, optional
        The Tikhonov regularisation parameter, relative to the largest eigenvalue of ``T*T``. By
        default, the one whose estimate is nearest to the posterior mean under an empirical Bayes
        normal prior.
    penalty_order : int
        s, from 0 to 4: the penalty is ‖(1 − D²)^(s/2) β‖², with the grid scaled to [0, 1].
    efficient : bool
        Weight the equations by the regularised inverse of the instruments' covariance.
    include_bias : bool
        Whether the bands allow for the bias from regularisation, which a posterior under
        `smooth_iv`'s prior measures. The estimate is the same.
    weights : (n,) array, optional
        Sampling weights.
    cluster : (n,) array, optional
        Labels, for cluster-robust standard errors.
    draws, rng
        As for `sieve_iv`.

    Returns
    -------
    CoefficientFunction
        β as a curve in ``t``, with the `intercept`.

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
    choice("include_bias", include_bias, True, False)
    design = {"weights": weights, "cluster": cluster}
    check_pairing({"y": y, "curves": curves, "instruments": instruments, **design})
    x, w, outcome = _table("curves", curves), _table("instruments", instruments), _table("y", y)
    _check_shapes(outcome, x, w, grid)
    # The sample's one regressor is the row's place, so that it keeps track of the complete rows.
    is_missing = np.isnan(x).any(axis=1) | np.isnan(w).any(axis=1)
    places = np.where(is_missing, np.nan, np.arange(len(x)))
    sample = read_arrays(Arrays(outcome, places, None, **design))
    rows = sample.rows("functional_iv")
    centred, mean_curve = _centred(sample, rows, x, w, grid=grid)

    system = System.of(centred, penalty_order, efficient=efficient)
    path = system.choose_alpha() if alpha is None else None
    alpha = positive("alpha", path.chosen if path else alpha)
    inverse, rotation = system.inverse(alpha), system.rotation
    beta = inverse @ (rotation @ system.moments)
    scored = dense_scores(rows, system.components @ rotation.T)
    residuals = centred.outcome - centred.x @ beta
    middle = residual_covariance(sample, scored, (dense_design(len(rotation)), residuals))
    expansion = _interpolated(grid, beta, square_root(middle) @ inverse.T, plan)
    if include_bias:
        posterior = posterior_expansion(sample, rows, system, residuals, plan)
        expansion = ComparedExpansion.of(expansion, posterior, plan)

    strength = _strength(sample, rows, system)
    about = check_and_report(
        "Functional instrumental variables",
        sample,
        Diagnostics(SMALLEST_CURVE, strength, warnings=(_unidentified_level(centred),)),
        ("Penalty", f"alpha {alpha:.3g}, order {penalty_order}"),
        ("Weighting", "efficient" if efficient else ""),
        notes=[BIAS_INCLUDED if include_bias else BIAS_NOTE],
        covariance=covariance_label(sample),
    )
    return CoefficientFunction(
        nobs=sample.nobs,
        alpha=alpha,
        intercept=float(sample.mean("y") - mean_curve * centred.quadrature @ beta),
        _about=replace(about, outcome="β(t)"),
        _domain=Domain((Variable("t", grid[0], grid[-1], grid.mean()),)),
        _expansion=expansion,
        _layout=sample.layout,
        _path=path,
        _slopes=centred.quadrature * beta,
        _caveats=() if include_bias else (BIAS_NOTE,),
    )


def _check_shapes(outcome: Floats, x: Floats, w: Floats, grid: Floats) -> None:
    if grid.shape != (x.shape[1],) or len(grid) < 2 or (np.diff(grid) <= 0).any():
        raise FastIVError(
            f"grid must hold {x.shape[1]} increasing points, one for each column of curves, and "
            "at least 2."
        )
    if not len(x) == len(w) == len(outcome):
        raise FastIVError(
            f"y, curves and instruments have {len(outcome)}, {len(x)} and {len(w)} rows."
        )


def _centred(
    sample: Sample, rows: Block, x: Floats, w: Floats, *, grid: Floats
) -> tuple[Curves, Floats]:
    """Return the complete rows, centred, and x's mean over them.

    Instruments that lie on the grid are scaled so that their inner product is the grid's.
    """
    shares, kept = unit_weights(rows) / len(rows), rows["x"].astype(int)
    x, w = x[kept], w[kept]
    quadrature = np.convolve(np.diff(grid), [0.5, 0.5])
    mean_curve = shares @ x
    centred = Curves(
        outcome=rows["y"] - sample.mean("y"),
        x=(x - mean_curve) * quadrature,
        instruments=(w - shares @ w) * (np.sqrt(quadrature) if w.shape == x.shape else 1),
        shares=shares,
        grid=grid,
        quadrature=quadrature,
    )
    return centred, mean_curve


def _unidentified_level(curves: Curves) -> str | None:
    """Return a warning if the curves are centred, on their integrals or on their plain means."""
    both = curves.x, curves.x / curves.quadrature
    sums = [(own.sum(axis=1), np.abs(own).sum(axis=1)) for own in both]
    if all(curves.shares @ total**2 > 1e-4 * curves.shares @ size**2 for total, size in sums):
        return None
    return (
        "The curves all have about the same integral, so β is known only up to a constant. Compare "
        "its values at two points, as band and plot do when they are given a reference."
    )


def _interpolated(grid: Floats, beta: Floats, root: Floats, draws: Draws) -> Expansion:
    """Interpolate β linearly between the grid's points. Its covariance is root′ root."""
    design = Design.of((spline_between("t", 1, grid),))
    return Expansion(design, beta, root.T @ root, Multiplier(draws, root, ((design, slice(None)),)))


def _strength(sample: Sample, rows: Block, system: System) -> Strength:
    """Measure the first stage's strength.

    It regresses the curves' first principal component on the instruments' first few.
    """
    shares, components = system.rows.shares, system.components
    curves = system.rows.x / np.sqrt(system.rows.quadrature)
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
