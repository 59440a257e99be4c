"""Whether the data bear out what `partially_linear_iv` assumes of the two operators' ranges."""

import numpy as np

from ..._types import Floats
from ...inference.reference_laws import chi_square_tail, describe_pvalue
from ...rows.blocks import Block
from ...rows.sample import Sample
from ._partially_linear_system import Equations, Influenced

LEAST_SIGNAL = 1.25
SIGNIFICANT = 0.001
DRAWS = 8


def mimicked_by_curve(equations: Equations, rows: Block, alpha: float) -> list[str]:
    """Assumption 2.2: no φ has E[φ(z) | w] = E[x | w]. A doubt for each x that one comes close to.

    Let e be x less its penalised fit on φ and the other x. β rests on ‖S e‖². Noise in e adds to
    that and pulls β toward least squares, and so does the penalty, which credits x with φ's part.
    """
    alpha = max(alpha, 0.5 / np.sqrt(len(rows)))  # at β's own, φ would fit the noise in x
    variables, inverse = equations.variables, np.linalg.inv(equations.hessian(alpha))
    warnings = []
    for j, label in enumerate(variables.labels, variables.functions.size):
        combination = inverse[:, j] / inverse[j, j]
        signal = combination @ equations.operator @ combination
        penalty = alpha * np.sum(combination[equations.curved] ** 2)
        remainder = variables.net(variables.combined(combination[:, None]))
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
    """‖S v‖², for the part v that w does not predict, with random signs by row or cluster."""
    on_w, shares = equations.variables.on_w, equations.variables.shares
    units = min(rows.clusters, key=np.max, default=np.arange(len(rows)))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (units.max() + 1, DRAWS))
    smoothed = on_w((values - on_w(values)) * signs[units])
    return float(shares * equations.emphasis @ smoothed**2 @ np.ones(DRAWS)) / DRAWS


def correlated_ranges(
    sample: Sample, rows: Block, separate: Influenced, general: Influenced
) -> list[str]:
    """The two methods agree if the ranges are orthogonal, as the separate one assumes."""
    difference = Influenced(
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
