"""The part of a first stage's estimated fixed effects that is really its error.

In a level with T rows the estimated effect is α + v̄, and the residual is v − v̄. A correction h(v)
that bends needs v itself, or g is biased by order 1 / T. So the residual gets back the best linear
prediction of v̄, as in a model of correlated random effects (Mundlak 1978; Robinson 1991).
"""

import numpy as np

from ...._types import Floats
from ....rows.levels import absorbed_levels, free_rows
from ....rows.sample import Sample


def without_mean_errors(
    sample: Sample, effects: dict[str, Floats], fit_effects: dict[str, Floats], squares: Floats
) -> dict[str, Floats]:
    """Return each factor's `effects` (levels × regressors), less the predicted mean errors.

    `fit_effects` are the effects of the fitted values, and `squares` the residuals' mean squares.
    """
    levels = absorbed_levels(sample)
    variances = squares * sample.nobs / free_rows(sample)
    tables = {}
    for name, weights in zip(levels.names, levels.weights, strict=True):
        has_rows = weights > 0
        rows = weights[has_rows] / sample.weight * sample.effective_rows
        tables[name] = effects[name].copy()
        tables[name][has_rows] -= _mean_errors(
            effects[name][has_rows], fit_effects[name][has_rows], variances / rows[:, None]
        )
    return tables


def _mean_errors(effects: Floats, fit_effects: Floats, noise: Floats) -> Floats:
    """Predict v̄ as κ b, where b is what the instruments leave of an effect, and

    κ = var v̄ / var b,    var b = τ² + var v̄
    """
    explaining = np.column_stack([np.ones(len(effects)), fit_effects])
    unexplained = effects - explaining @ np.linalg.lstsq(explaining, effects, rcond=1e-9)[0]
    true_variance = np.maximum(np.mean(unexplained**2 - noise, axis=0), 0)
    return unexplained * noise / (true_variance + noise)
