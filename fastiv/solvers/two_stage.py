"""Two-stage least squares from moments, with an optional quadratic penalty."""

from dataclasses import dataclass

import numpy as np

from .._errors import IdentificationError
from .._matrices import block_diag
from .._types import Floats
from ..moments.collinearity import independent_columns
from ..moments.gram import Moments
from .whitening import square_root, whiten

SINGULAR = 1e-7  # canonical correlations below this are rounding


@dataclass(frozen=True, eq=False)
class Solution:
    """A linear GMM fit. Its coefficients are `influence` @ (the mean of instruments × outcome)."""

    moments: Moments
    coefficients: Floats
    influence: Floats
    singular_values: Floats  # canonical correlations of instruments and regressors, if unpenalised
    root: Floats  # root @ root.T is the inverse of the criterion's Hessian

    @property
    def residual_moments(self) -> Floats:
        """Return the mean of instruments × residual."""
        return self.moments.instrument_outcome - self.moments.cross @ self.coefficients


def canonical_correlations(moments: Moments) -> Floats:
    """Return the canonical correlations of regressors and instruments, in decreasing order.

    There is one for each regressor function, and it is zero for a direction without data.
    """
    operator = whiten(moments.instrument_gram).T @ moments.cross @ whiten(moments.regressor_gram)
    values = np.minimum(np.linalg.svd(operator, compute_uv=False), 1)
    return np.pad(values, (0, moments.cross.shape[1] - len(values)))


def padded_penalty(moments: Moments, penalty: Floats) -> Floats:
    return block_diag(penalty, np.zeros((moments.sieve.controls.size,) * 2))


def two_stage(
    moments: Moments, penalty: Floats | None = None, weighting: Floats | None = None
) -> Solution:
    """Minimise ‖W′(mean of instruments × residual)‖² + β′ penalty β.

    W is `weighting`, by default the instruments' whitener. The penalty covers g's coefficients.
    """
    moment_weights = whiten(moments.instrument_gram) if weighting is None else weighting
    gram, rows = moments.regressor_gram, moment_weights.T @ moments.cross
    if penalty is not None:
        penalty = padded_penalty(moments, penalty)
        rows = np.vstack([rows, square_root(penalty)])
        gram = gram + penalty * min(1, np.trace(gram) / (np.trace(penalty) or 1))
    whitener = whiten(gram)
    if whitener.shape[1] < len(gram):
        raise _collinear(moments)
    u, values, vt = np.linalg.svd(rows @ whitener, full_matrices=False)
    floor = SINGULAR * (
        1 if weighting is None else min(values[0], 1 / np.sqrt(moments.metric[-1, -1] or 1))
    )
    if len(values) < len(gram) or not values[-1] > floor:
        raise IdentificationError(
            f"The instruments determine only {(values > floor).sum()} of the {len(gram)} "
            "coefficients. Use a smaller basis, a penalty or more instruments. With discrete "
            "variables see discrete_iv, misspecification_bounds and chesher_bounds."
        )
    root = whitener @ vt.T / values
    influence = root @ (moment_weights @ u[: moment_weights.shape[1]]).T
    return Solution(moments, influence @ moments.instrument_outcome, influence, values, root)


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


def _collinear(moments: Moments) -> IdentificationError:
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
        "too few distinct ones, or a gap. Use fewer segments, knots='quantile', a penalty, or "
        "discrete_iv." + (of_several if len(sieve.regressors.axes) > 1 else "")
    )
