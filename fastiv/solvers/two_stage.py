"""Two-stage least squares from moments, with an optional quadratic penalty."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from .._calls import offers, smaller_model
from .._errors import IdentificationError
from .._products import times
from .._types import Floats
from ..bases.design import Column
from ..moments.collinearity import COLLINEAR, independent_columns
from ..moments.fixed_effects.absorbed import listed, variable_functions
from ..moments.gram import Moments
from .projection import project
from .whitening import square_root, whiten

SINGULAR = 1e-7  # canonical correlations below this are rounding
MANY_CONTROLS = 300


@dataclass(frozen=True, eq=False)
class Solution:
    """A linear GMM fit. Its coefficients are `influence` @ (the mean of instruments × outcome)."""

    moments: Moments
    coefficients: Floats
    influence: Floats
    singular_values: Floats  # canonical correlations of instruments and regressors, if unpenalised
    root: Floats  # root @ root.T is the inverse of the criterion's Hessian
    weighting: Floats | None = None  # of the moments, unless it is the instruments' whitener

    @property
    def instrument_rank(self) -> int:
        return instrument_whitener(self.moments).shape[1]

    @property
    def residual_moments(self) -> Floats:
        """Return the mean of instruments × residual."""
        return self.moments.instrument_outcome - self.moments.cross @ self.coefficients


def instrument_whitener(moments: Moments) -> Floats:
    """Return the whitener of the instruments' Gram matrix, which the moments then keep."""
    if "whitener" not in moments.of_instruments:
        moments.of_instruments["whitener"] = whiten(moments.instrument_gram)
    return moments.of_instruments["whitener"]


def canonical_correlations(moments: Moments) -> Floats:
    """Return the canonical correlations of regressors and instruments, in decreasing order.

    There is one for each regressor function, and it is zero for a direction without data.
    """
    operator = instrument_whitener(moments).T @ moments.cross @ whiten(moments.regressor_gram)
    values = np.minimum(np.linalg.svd(operator, compute_uv=False), 1)
    return np.pad(values, (0, moments.cross.shape[1] - len(values)))


def padded_penalty(moments: Moments, penalty: Floats) -> Floats:
    """Extend a penalty on g's coefficients by zeros, unless it covers the controls' already."""
    return np.pad(penalty, (0, moments.cross.shape[1] - len(penalty)))


def two_stage(
    moments: Moments, penalty: Floats | None = None, weighting: Floats | None = None
) -> Solution:
    """Minimise ‖W′(mean of instruments × residual)‖² + β′ penalty β.

    W is `weighting`, by default the instruments' whitener. The penalty covers g's coefficients.
    """
    is_plain = penalty is None and weighting is None and moments.positive is None
    if is_plain and moments.sieve.controls.size > MANY_CONTROLS and (fit := _partialled(moments)):
        return fit
    moment_weights = instrument_whitener(moments) if weighting is None else weighting
    gram, rows = moments.regressor_gram, times(moment_weights.T, moments.cross)
    if penalty is not None:
        penalty = padded_penalty(moments, penalty)
        rows = np.vstack([rows, square_root(penalty)])
        gram = gram + penalty * min(1, np.trace(gram) / (np.trace(penalty) or 1))
    whitener = whiten(gram)
    if whitener.shape[1] < len(gram):
        raise _collinear(moments)
    u, values, vt = _svd(times(rows, whitener))
    floor = SINGULAR
    if weighting is not None:  # then the singular values are not correlations, and have a unit
        floor *= min(values[0], 1 / np.sqrt(moments.metric[-1, -1] or 1))
    if len(values) < len(gram) or not values[-1] > floor:
        raise _undetermined(moments, int((values > floor).sum()))
    root = times(whitener, vt.T) / values
    influence = times(root, times(moment_weights, u[: moment_weights.shape[1]]).T)
    coefficients = influence @ moments.instrument_outcome
    return Solution(moments, coefficients, influence, values, root, weighting)


def _partialled(moments: Moments) -> Solution | None:
    """Solve with the controls partialled out, which spares a decomposition as large as they are.

    With A the influence in that smaller problem, and Π_z and Π_x the instruments' and the
    regressors' slopes on the controls C, the whole influence is

        [    A          −A Π_z′        ]
        [ −Π_x A   (C′C)⁻¹ + Π_x A Π_z′ ].

    Return None if the model is at all near to having no solution. The general method then judges.
    """
    sieve, gram = moments.sieve, moments.gram
    count, first = sieve.instruments.size, sieve.instruments.size + sieve.regressors.size
    root_of_controls = whiten(gram[first:-1, first:-1])
    explained = times(root_of_controls.T, gram[first:-1, :first])
    rest = gram[:first, :first] - explained.T @ explained
    z_whitener = whiten(rest[:count, :count], 1e-6)
    x_whitener = whiten(rest[count:, count:], 1e-8)
    size = len(x_whitener)
    has_lost_digits = (rest.diagonal() < 1e-8 * gram.diagonal()[:first]).any()
    has_lost_digits |= whiten(rest[:count, :count], 1e-12).shape != z_whitener.shape
    is_singular = root_of_controls.shape[1] < sieve.controls.size or x_whitener.shape[1] < size
    if has_lost_digits or is_singular or not 0 < size <= z_whitener.shape[1]:
        return None
    u, values, vt = _svd(z_whitener.T @ rest[:count, count:] @ x_whitener)
    if values[-1] < 100 * SINGULAR:
        return None
    of_instruments, of_regressors = np.split(times(root_of_controls, explained), [count], axis=1)
    own_root = np.vstack([np.eye(size), -of_regressors]) @ x_whitener @ vt.T / values
    influence = own_root @ (np.vstack([np.eye(count), -of_instruments]) @ z_whitener @ u).T
    influence[size:, count:] += times(root_of_controls, root_of_controls.T)
    root = np.hstack([np.pad(root_of_controls, ((size, 0), (0, 0))), own_root])
    values = np.append(np.ones(sieve.controls.size), values)
    return Solution(moments, influence @ moments.instrument_outcome, influence, values, root)


def _svd(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the thin singular value decomposition, without the overhead of NumPy's checks."""
    *factors, has_failed = lapack.dgesdd(matrix, full_matrices=False) if matrix.size else (True,)
    return np.linalg.svd(matrix, full_matrices=False) if has_failed else tuple(factors)


def check_controls_apart(moments: Moments) -> None:
    """Refuse a control that the basis for g and the other controls can reproduce."""
    sieve, gram = moments.sieve, moments.regressor_gram
    size = sieve.regressors.size
    if not sieve.controls.size:
        return
    explained = whiten(gram[:size, :size]).T @ gram[:size, size:]
    remainder = gram[size:, size:] - explained.T @ explained
    kept = independent_columns(remainder, 100 * np.diag(gram)[size:])
    if lost := [label for j, label in enumerate(sieve.controls.labels) if j not in kept]:
        among = " and the other controls" if sieve.controls.size > 1 else ""
        raise IdentificationError(
            f"The control {', '.join(map(repr, lost))} is a function of the regressors{among}, "
            "so its effect cannot be told from theirs. Remove it."
        )


def _undetermined(moments: Moments, rank: int) -> IdentificationError:
    """Return the error for instruments that fail the rank condition."""
    sieve = moments.sieve
    fault = (
        f"The instruments determine only {rank} of the {len(moments.regressor_gram)} coefficients."
    )
    if lost := _reproduced_by_controls(moments):
        return IdentificationError(
            f"{fault} The instrument {listed(lost)} does not vary apart from the controls. Remove "
            "the control that holds it, or use another instrument."
        )
    if not offers("basis"):
        return IdentificationError(
            f"{fault} Given any controls, {', '.join(sieve.instruments.variables)} must predict "
            "each endogenous regressor in a way of its own. Use more instruments, or other ones."
        )
    return IdentificationError(
        f"{fault} {smaller_model()}, or use more instruments. With discrete variables see "
        "discrete_iv, misspecification_bounds and chesher_bounds."
    )


def _reproduced_by_controls(moments: Moments) -> list[str]:
    """Return the excluded instruments of which the constant and the controls leave nothing."""
    design, gram = moments.sieve.instruments, moments.instrument_gram
    if not (design.axes or Column(None) in design.terms):  # a model without an intercept
        return []
    own, controls = np.split(np.eye(len(gram)), [design.size], axis=1)
    constant = variable_functions(design, None) if Column(None) in design.terms else design.constant
    given = np.column_stack([own @ constant, controls])
    lost = []
    for name in (n for n in design.variables if n not in moments.sieve.regressors.variables):
        functions = own @ variable_functions(design, name)
        residuals = functions - project(gram, functions, given)
        unexplained, whole = (np.sum(f * (gram @ f)) for f in (residuals, functions))
        if controls.size and unexplained < COLLINEAR * whole:
            lost.append(name)
    return lost


def _collinear(moments: Moments) -> IdentificationError:
    """Return the error for regressors whose Gram matrix is singular, with its likely cause."""
    sieve, gram = moments.sieve, moments.regressor_gram
    size = sieve.regressors.size
    names = ", ".join(repr(axis.name) for axis in sieve.regressors.axes)
    if (rank := whiten(gram[:size, :size]).shape[1]) == size:
        check_controls_apart(moments)
    if rank == size or not names or len(sieve.regressors.axes) < len(sieve.regressors.terms):
        return IdentificationError("The regressors are collinear. Remove the redundant one.")
    of_several = " Leave out a regressor that is a function of another: the curve holds it."
    return IdentificationError(
        f"The values of {names} support only {rank} of the {size} basis functions: there are "
        f"too few distinct ones, or a gap. {smaller_model()}, or use discrete_iv. A BSpline with "
        "knots='quantile' avoids gaps." + (of_several if len(sieve.regressors.axes) > 1 else "")
    )
