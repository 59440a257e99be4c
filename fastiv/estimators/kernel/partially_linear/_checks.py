"""Checks of what `partially_linear_iv` assumes about the ranges of its two operators."""

import numpy as np

from ...._types import Floats
from ....inference.reference_laws import chi_square_tail, describe_pvalue
from ....rows.blocks import Block
from ....rows.sample import Sample
from ._equations import Equations, Linearised

LEAST_SIGNAL = 1.25  # the ratio of signal to noise below which a coefficient gets a warning
SIGNIFICANT = 0.001  # the level of the Hausman-type test
DRAWS = 8  # of the wild bootstrap that measures the noise


def weak_identification(equations: Equations, rows: Block, alpha: float) -> list[str]:
    """Return a warning for each linear regressor whose coefficient is at best weakly identified.

    Assumption 2.2 is that no φ has E[φ(z) | w] = E[x | w]. Let e be x less its penalised fit on φ
    and the other x. β is identified by ‖S e‖². Noise in e adds to that and biases β toward least
    squares, and so does the penalty, which credits x with φ's part.
    """
    alpha = max(alpha, 0.5 / np.sqrt(len(rows)))  # at β's own α, φ would fit the noise in x
    variables, ridge = equations.variables, equations.ridge(alpha)
    inverse = np.linalg.inv(equations.hessian(ridge))
    warnings = []
    for j, label in enumerate(variables.labels, variables.functions.size):
        combination = inverse[:, j] / inverse[j, j]
        signal = combination @ equations.operator @ combination
        penalty = combination[equations.curved] @ ridge @ combination[equations.curved]
        remainder = variables.residualise(variables.combined(combination[:, None]))
        ratio = max(signal, 0) / (_noise(equations, rows, remainder) + penalty + 1e-300)
        if ratio < LEAST_SIGNAL:
            warnings.append(
                f"The coefficient of {label} is not identified, or only weakly: what the "
                f"instruments predict of {label} apart from any function of the other regressors "
                f"is {ratio:.1f} times the noise. Neither its interval nor the curve can be "
                "trusted. It needs an instrument of its own."
            )
    return warnings


def _noise(equations: Equations, rows: Block, values: Floats) -> float:
    """Estimate the noise in ‖S values‖², by a wild bootstrap of the part that w does not predict.

    The random signs are drawn by row, or by cluster.
    """
    on_w, shares = equations.variables.on_w, equations.variables.shares
    groups = min(rows.clusters, key=np.max, default=np.arange(len(rows)))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (groups.max() + 1, DRAWS))
    smoothed = on_w((values - on_w(values)) * signs[groups])
    return float(shares * equations.moment_weights @ smoothed**2 @ np.ones(DRAWS)) / DRAWS


def correlated_ranges(
    sample: Sample, rows: Block, separate: Linearised, general: Linearised
) -> list[str]:
    """Return a warning if a Hausman-type test finds that the two methods' estimates differ.

    They agree if the operators' ranges are orthogonal, as the separate method assumes.
    """
    difference = Linearised(
        separate.values - general.values, separate.influence - general.influence
    )
    weighting = np.linalg.pinv(difference.covariance(sample, rows))
    statistic = float(difference.values @ weighting @ difference.values)
    pvalue = chi_square_tail(statistic, len(difference.values))
    if pvalue >= SIGNIFICANT:
        return []
    return [
        f"The separate estimate differs from the general one ({describe_pvalue(pvalue)}), so "
        "E[x | w] is correlated with E[φ(z) | w] and it is biased. Use method='general'."
    ]
