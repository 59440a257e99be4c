"""A parametric model against a nonparametric alternative."""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any, Literal, NamedTuple

import numpy as np

from .._checks import fits_in_memory, integer, numbers
from .._config import entry_point
from .._errors import FastIVError, IdentificationError, warn
from .._types import Cluster, Data, Floats
from ..bases.linear_terms import linear_terms
from ..formulas.reading import Model
from ..results.hypothesis import TestResult
from ..smoothing.bandwidths import Bandwidth
from ..solvers.gauss_newton import least_squares, left_inverse
from ..solvers.whitening import whiten
from ._integrated_statistic import Setting

FORMS = {0: "constant", 1: "linear", 2: "quadratic", 3: "cubic"}


@entry_point
def parametric_test(
    model: Model,
    data: Data | None = None,
    *,
    degree: int | None = None,
    null: Callable[[Any, Any, Floats], Any] | None = None,
    start: Any = None,
    controls: Literal["linear", "nonparametric"] | None = None,
    bandwidth: Bandwidth = None,
    exact: bool = False,
    weights: str | None = None,
    cluster: Cluster = None,
) -> TestResult:
    """Test that g(x, z) = G(x, z, θ) for some θ, without estimating g.

    Parameters
    ----------
    model, data, weights, cluster
        As for `sieve_iv`, with the data in memory. The controls are the exogenous z.
    degree : int, optional
        G is a polynomial of this degree in x, by default 1, plus linear terms in z.
    null : callable, optional
        Any other ``G(x, z, theta)``, fitted by GMM. x and z have a column for each variable, or
        one dimension if there is one; z is None without controls, and categories come as codes.
    start : array, optional
        Starting values for θ, with `null`.
    controls : "linear" or "nonparametric", optional
        By default the test smooths over one or two controls, as in the paper, and takes more as
        linear. A variable on both sides of the bracket is always smoothed over.
    bandwidth : float or dict, optional
        On the scale of the variables' ranks, 0 to 1. By default cross-validated.
    exact : bool
        Sum over all pairs of rows, of which there may be 50,000.

    Returns
    -------
    TestResult

    References
    ----------
    Horowitz (2011), §4.3 and Appendix A.2.

    Examples
    --------
    >>> data = fi.simulate.benchmark(2_000, rng=0).data  # g(x) = sin 4x
    >>> fi.parametric_test("y ~ [x ~ w]", data, degree=1).pvalue < 0.001
    True
    """
    if (null is None) != (start is None) or (
        null is not None and (degree is not None or not callable(null))
    ):
        raise FastIVError("Give either degree, or a function as null together with start.")
    degree = integer("degree", 1 if degree is None else degree, 0, 10)
    setting = Setting.read(
        "parametric_test",
        model,
        data,
        weights=weights,
        cluster=cluster,
        bandwidth=bandwidth,
        exact=exact,
        controls=controls,
    )
    fit = _polynomial(setting, degree) if null is None else _given_form(setting, null, start)
    _check_testable(setting, fit.jacobian.shape[1])
    shares = setting.weights / len(setting.rows)

    def correct(densities: Floats) -> Floats:
        """Correct F for the estimation of θ: F − z influence′ mean(jacobian × F)."""
        densities -= fit.instruments @ (fit.influence.T @ (fit.jacobian.T * shares @ densities))
        return densities

    return setting.test("Test of a parametric form", fit.description, fit.residuals, correct)


class _NullFit(NamedTuple):
    description: str
    residuals: Floats
    jacobian: Floats  # rows × parameters
    instruments: Floats  # z
    influence: Floats  # the error in θ is this times the mean of z × u


def _controls(setting: Setting) -> Floats:
    terms, rows = setting.controls, setting.rows
    return terms.design.dot(rows, np.eye(terms.size)) if terms.size else np.empty((len(rows), 0))


def _polynomial(setting: Setting, degree: int) -> _NullFit:
    sample, rows, layout = setting.sample, setting.rows, setting.sample.layout
    if set(layout.regressors) & set(layout.levels):
        raise FastIVError(
            "A polynomial needs numeric regressors; for categories, give null and start."
        )
    shares, linear = setting.weights / len(rows), _controls(setting)
    x = [(rows[n] - sample.mean(n)) / np.ptp(sample.range(n)) for n in layout.regressors]
    jacobian = np.hstack([_monomials(x, degree), linear])
    instruments = _instruments(setting, linear, layout.instruments, jacobian.shape[1], degree)
    influence = _influence(instruments.T * shares @ jacobian)
    theta = influence @ (shares * setting.outcome @ instruments)
    form = FORMS.get(degree, f"a polynomial of degree {degree}")
    description = f"g is {form} in {', '.join(layout.regressors)}"
    if setting.controls.size:
        description += f", plus linear terms in {', '.join(setting.controls.used)}"
    return _NullFit(
        description, setting.outcome - jacobian @ theta, jacobian, instruments, influence
    )


def _given_form(setting: Setting, null: Callable[..., Any], start: Any) -> _NullFit:
    layout, shares = setting.sample.layout, setting.weights / len(setting.rows)
    theta = np.array(numbers("start", start)).ravel()
    names = layout.with_multipliers(layout.instruments + layout.controls)
    instruments = _instruments(setting, _controls(setting), names, len(theta), 1)
    residuals, jacobian = _fit_function(setting, null, theta, instruments)
    influence = _influence(instruments.T * shares @ jacobian)
    return _NullFit("g has the given parametric form", residuals, jacobian, instruments, influence)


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
    setting: Setting, linear: Floats, names: tuple[str, ...], needed: int, degree: int
) -> Floats:
    """Return orthonormal instruments: the controls, and polynomials in the ranks.

    The degree is raised until there are more columns than the `needed` parameters.
    """
    ranks, shares = [2 * setting.ranks[name] - 1 for name in names], setting.weights / len(linear)
    for order in range(degree + 1, degree + needed + 2):
        columns = np.hstack([_monomials(ranks, order), linear])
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


def _fit_function(
    setting: Setting, null: Any, start: Floats, instruments: Floats
) -> tuple[Floats, Floats]:
    """Fit the user's G by GMM, and return the residuals and G's Jacobian at the estimate."""
    layout, rows = setting.sample.layout, setting.rows
    x = np.squeeze(np.column_stack([rows[name] for name in layout.regressors]))
    z = np.squeeze(np.column_stack(_control_columns(setting))) if layout.controls else None
    outcome, weighted = rows[layout.outcome], instruments.T * setting.weights / len(rows)

    def fitted(theta: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = np.asarray(null(x, z, theta), dtype=float)
        if values.shape not in ((), outcome.shape):
            raise FastIVError(
                f"null must return one number for each row, not shape {values.shape}."
            )
        return np.where(np.abs(values) < 1e150, values, np.nan) + np.zeros(len(rows))

    def derivatives(theta: Floats) -> Floats:
        steps = np.diag(1e-5 * (np.abs(theta) + 1e-2 * (np.abs(theta).max() or 1)))
        return np.column_stack(
            [(fitted(theta + s) - fitted(theta - s)) / (2 * s.sum()) for s in steps]
        )

    if not len(start) or np.isnan(fitted(start)).any():
        raise FastIVError("null must give finite values at start.")
    noise = 1e-6 * np.mean(setting.outcome**2) / len(rows)
    found = least_squares(
        lambda theta: (weighted @ (fitted(theta) - outcome), weighted @ derivatives(theta)),
        start,
        noise,
        len(rows),
    )
    if not found.converged:
        warn("The fit of the null model did not converge; try other starting values.")
    return outcome - fitted(found.point), derivatives(found.point)
