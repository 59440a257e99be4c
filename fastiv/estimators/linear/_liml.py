"""Limited-information maximum likelihood and Fuller's modification of it, from moments."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._errors import IdentificationError
from ..._types import Floats
from ...solvers.two_stage import Solution, instrument_whitener


def smallest_r_squared(explained: Floats, total: Floats) -> Floats:
    """Return the smallest R² on the instruments of any linear combination of some variables V.

    The arguments are V′PV and V′V, or stacks of them.
    """
    inverse_root = np.linalg.inv(np.linalg.cholesky(total))
    shares = np.linalg.eigvalsh(inverse_root @ explained @ inverse_root.swapaxes(-1, -2))
    return np.maximum(shares[..., 0], 0)


def shifted(share: Any, shift: float) -> Any:
    """Return the λ′ with κ′ = κ − `shift`, where κ = 1 / (1 − λ) and λ is this `share`."""
    return 1 - (1 - share) / (1 - shift * (1 - share)) if shift else share


class Liml(NamedTuple):
    solution: Solution
    kappa: float


def liml(two_stage: Solution, shift: float = 0.0, further_explained: float = 0.0) -> Liml:
    """Compute the LIML estimate β = (X′PX − λX′X)⁻¹ (X′Py − λX′y), and κ = 1 / (1 − λ).

    λ is the smallest R² on the instruments of any combination of [X, y]. The estimate is computed
    as a step from two-stage least squares, whose `root` R makes R′X′PXR = I.

    Fuller's estimator subtracts `shift` from κ. If the moments hold only the first stage's fitted
    values, `further_explained` is the residual's mean square that the instruments explain.
    """
    moments, root = two_stage.moments, two_stage.root
    variance = moments.mean_square(two_stage.coefficients)
    whitener = instrument_whitener(moments)
    is_just_identified = whitener.shape[1] == len(root) and not further_explained
    if (is_just_identified and not shift) or variance <= 1e-13 * moments.gram[-1, -1]:
        return Liml(two_stage, 1.0)
    # The variables are XR and the residual, scaled to one.
    both = np.zeros((len(root) + 1,) * 2)
    both[:-1, :-1], both[:, -1] = root, np.append(-two_stage.coefficients, 1) / np.sqrt(variance)
    first = moments.regressor_columns.start
    projected = whitener.T @ moments.gram[moments.instrument_columns, first:] @ both
    explained, total = projected.T @ projected, both.T @ moments.gram[first:, first:] @ both
    explained[-1, -1] += further_explained / variance
    share = shifted(float(smallest_r_squared(explained, total)), shift)
    k_class = explained - share * total
    values, vectors = np.linalg.eigh(k_class[:-1, :-1])
    if share > 1 - 1e-9 or values[0] < 1e-12:
        raise IdentificationError("LIML has no finite solution here. Use method='2sls'.")
    own_root = root @ vectors / np.sqrt(values)
    step = own_root @ (vectors.T @ k_class[:-1, -1] / np.sqrt(values)) * np.sqrt(variance)
    own_root *= np.sqrt(1 - share)
    solution = replace(
        two_stage,
        coefficients=two_stage.coefficients + step,
        influence=own_root @ own_root.T @ moments.cross.T @ whitener @ whitener.T,
        root=own_root,
    )
    return Liml(solution, 1 / (1 - share))
