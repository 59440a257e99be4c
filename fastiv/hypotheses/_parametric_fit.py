"""The null models of `parametric_test`: a polynomial, or a user's function."""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from .._checks import fits_in_memory, numbers
from .._errors import FastIVError, IdentificationError, warn
from .._types import Floats
from ..bases.linear_terms import linear_terms
from ..rows.levels import absorbed_dummies
from ..solvers.gauss_newton import least_squares, left_inverse
from ..solvers.whitening import whiten
from ._integrated_statistic import Setting
from ._null_law import NullFit

NEGLIGIBLE = 0.02  # dummies and effects per row, below which residuals are not rescaled


def fit_polynomial(setting: Setting, degree: int, free: tuple[str, ...] = ()) -> NullFit:
    """Fit a polynomial, beside the controls, the effects and smooth functions of `free`."""
    sample, rows, layout = setting.sample, setting.rows, setting.sample.layout
    if set(layout.regressors) & set(layout.levels):
        raise FastIVError(
            "A polynomial needs numeric regressors; for categories, give null and start."
        )
    series = setting.series(free)
    has_others = series.rank > 1 or bool(layout.absorbed)

    def partialled(values: Floats) -> Floats:
        """Add 1 to the residuals, so that a column with none is collinear with the constant."""
        return series.residualise(values) + 1 if has_others else values

    x = [(rows[n] - sample.mean(n)) / np.ptp(sample.range(n)) for n in layout.regressors]
    jacobian = partialled(_monomials(x, degree))
    count = jacobian.shape[1]
    instruments = _instruments(setting, partialled, layout.instruments, count, degree)
    if not free:
        _check_testable(setting, count + setting.controls.size)
    shares, outcome = setting.weights / len(rows), series.residualise(setting.outcome)
    influence = _influence(instruments.T * shares @ jacobian)
    residuals = outcome - jacobian @ (influence @ (shares * outcome @ instruments))
    correct = _correction(setting, jacobian, instruments, influence)
    dummies = sum(owner in layout.categories for owner in setting.controls.owners)
    errors = _errors(setting, residuals, series.rank - 1 if free else dummies)
    if not has_others:
        return NullFit(residuals, errors, correct)
    return NullFit(residuals, errors, lambda functions: correct(series.residualise(functions)))


def fit_given_form(setting: Setting, null: Callable[..., Any], start: Any) -> NullFit:
    """Fit a user's G by GMM. Fixed effects stand in for a constant that it lacks."""
    layout, shares = setting.sample.layout, setting.weights / len(setting.rows)
    theta, form = np.array(numbers("start", start)).ravel(), _Form(setting, null)
    if not len(theta) or np.isnan(form.values(theta)).any():
        raise FastIVError("null must give finite values at start.")
    is_centred = bool(layout.absorbed) and not _spans_constant(form.derivatives(theta))

    def within(values: Floats) -> Floats:
        values = setting.within(values)
        return values - shares @ values if is_centred else values

    terms, names = setting.controls, layout.with_multipliers(layout.instruments + layout.controls)
    linear = [terms.design.dot(setting.rows, np.eye(terms.size))] if terms.size else []
    instruments = _instruments(
        setting, lambda own: setting.within(np.hstack([own, *linear])), names, len(theta), 1
    )
    instruments = instruments - shares @ instruments if is_centred else instruments
    _check_testable(setting, len(theta) + is_centred)
    theta = form.fitted(theta, instruments)
    residuals = within((setting.rows[layout.outcome] - form.values(theta))[:, None])[:, 0]
    jacobian = within(form.derivatives(theta))
    influence = _influence(instruments.T * shares @ jacobian)
    correct = _correction(setting, jacobian, instruments, influence)
    errors = _errors(setting, residuals, 0)
    return NullFit(residuals, errors, lambda functions: correct(within(functions)))


def _errors(setting: Setting, residuals: Floats, functions: int) -> Floats:
    """Return the errors for the null law: the residuals, rescaled if there are many dummies."""
    is_negligible = functions + absorbed_dummies(setting.sample) < NEGLIGIBLE * len(residuals)
    return residuals if is_negligible else setting.unshrunk(residuals, functions)


def _spans_constant(columns: Floats) -> bool:
    columns, ones = np.nan_to_num(columns), np.ones(len(columns))
    return bool(np.allclose(columns @ np.linalg.lstsq(columns, ones, rcond=None)[0], 1, atol=1e-4))


def _correction(
    setting: Setting, jacobian: Floats, instruments: Floats, influence: Floats
) -> Callable[[Floats], Floats]:
    """Correct F for the estimation of θ, whose error is `influence` × the mean of z × u:

    F − z influence′ mean(jacobian × F)
    """
    weighted = jacobian.T * (setting.weights / len(jacobian))

    def correct(functions: Floats) -> Floats:
        functions -= instruments @ (influence.T @ (weighted @ functions))
        return functions

    return correct


def _check_testable(setting: Setting, parameters: int) -> None:
    """Refuse a just-identified null. Discrete instruments give only one moment for each cell."""
    layout = setting.sample.layout
    names = layout.excluded + setting.exogenous
    if not set(names) <= setting.discrete:
        return
    cells = len(np.unique(np.column_stack([setting.ranks[name] for name in names]), axis=0))
    if cells + setting.has_linear_controls * setting.controls.size <= parameters:
        raise IdentificationError(
            f"The null model is just identified: {', '.join(names)} has {cells} values, and the "
            "model can meet the moment of each. There is nothing to test; use a smaller model, or "
            "more instruments."
        )


def _monomials(columns: list[Floats], degree: int) -> Floats:
    powers = [p for d in range(degree + 1) for p in combinations_with_replacement(columns, d)]
    fits_in_memory(len(columns[0]) * len(powers), "The null model", "Use a lower degree.", 1 << 26)
    return np.column_stack(
        [np.prod([np.ones(len(columns[0])), *power], axis=0) for power in powers]
    )


def _instruments(
    setting: Setting,
    prepare: Callable[[Floats], Floats],
    names: tuple[str, ...],
    needed: int,
    degree: int,
) -> Floats:
    """Return orthonormal instruments, which `prepare` makes from polynomials in the ranks.

    The degree is raised until there are more columns than the `needed` parameters.
    """
    ranks = [2 * setting.ranks[name] - 1 for name in names]
    shares = setting.weights / len(setting.rows)
    for order in range(degree + 1, degree + needed + 2):
        columns = prepare(_monomials(ranks, order))
        if columns.shape[1] > needed:
            break
    root = whiten(columns.T * shares @ columns)
    if not needed <= root.shape[1] < len(columns):
        raise IdentificationError(
            f"The null model has {needed} parameters, which these instruments and rows cannot "
            "determine. Test a smaller one."
        )
    return columns @ root


def _influence(jacobian: Floats) -> Floats:
    """Return (J′J)⁻¹J′, the map from the moments to the error in θ, for their Jacobian J."""
    inverse = left_inverse(jacobian)
    if inverse is None:
        raise IdentificationError("The instruments do not determine the null model's parameters.")
    return inverse


def _control_columns(setting: Setting) -> list[Floats]:
    """Return the controls as the user's null function receives them.

    A plain category comes as its codes. It comes as dummies if it has options, or if the controls
    include interactions.
    """
    layout, columns = setting.sample.layout, []
    interact = any(":" in name for name in layout.controls)
    for name in layout.controls:
        if name in layout.categories and (interact or "," in name):
            linear = linear_terms(setting.sample, (name,))
            columns.append(linear.design.dot(setting.rows, np.diag(1 / linear.scales)))
        else:
            columns.append(setting.rows[name])
    return columns


class _Form:
    """A user's G(x, z, θ) on the sample's rows."""

    def __init__(self, setting: Setting, null: Callable[..., Any]) -> None:
        layout, rows = setting.sample.layout, setting.rows
        self.setting, self.null, self.outcome = setting, null, rows[layout.outcome]
        self.x = np.squeeze(np.column_stack([rows[name] for name in layout.regressors]))
        self.z = np.squeeze(np.column_stack(_control_columns(setting))) if layout.controls else None

    def values(self, theta: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = np.asarray(self.null(self.x, self.z, theta), dtype=float)
        if values.shape not in ((), self.outcome.shape):
            raise FastIVError(
                f"null must return one number for each row, not shape {values.shape}."
            )
        return np.where(np.abs(values) < 1e150, values, np.nan) + np.zeros(len(self.outcome))

    def derivatives(self, theta: Floats) -> Floats:
        """Return ∂G/∂θ by central differences (rows × parameters)."""
        steps = np.diag(1e-5 * (np.abs(theta) + 1e-2 * (np.abs(theta).max() or 1)))
        return np.column_stack(
            [(self.values(theta + s) - self.values(theta - s)) / (2 * s.sum()) for s in steps]
        )

    def fitted(self, start: Floats, instruments: Floats) -> Floats:
        """Return the GMM estimate of θ."""
        rows = len(self.outcome)
        weighted = instruments.T * self.setting.weights / rows

        def moments(theta: Floats) -> tuple[Floats, Floats]:
            residuals = self.values(theta) - self.outcome
            return weighted @ residuals, weighted @ self.derivatives(theta)

        noise = 1e-6 * np.mean(self.setting.outcome**2) / rows
        found = least_squares(moments, start, noise, rows)
        if not found.converged:
            warn("The fit of the null model did not converge; try other starting values.")
        return found.point
