"""A check that some h(w) has E[h(w) | x] = x, as OLIVA and its Hausman test assume."""

import numpy as np

from ..inference.reference_laws import chi_square_tail, describe_pvalue
from ..rows.sample import Sample
from ..solvers.oliva_steps import TwoStep
from ..solvers.projection import orthonormal, orthonormal_residuals, project

SIGNIFICANT = 0.001
# In standard deviations of the regressor. The penalty on h alone can leave 0.1.
LARGE_APPROXIMATION_ERROR = 0.25
LARGE_BIAS = 1.0  # in standard errors


def identification_warning(sample: Sample, fit: TwoStep) -> str | None:
    """Return a warning if the data reject E[h(w) | x] = x by a margin that matters, or else None.

    This is the conditional moment test of Escanciano and Li (2020), equation (7). Neither h's scale
    nor a linear part of E[h | x] matters to an IV estimate. So the approximation error r is
    E[h | x] with the regressors partialled out, divided by h's slope on x. The estimate's bias is
    then E[r g] / var(x), in which the ordinary regression stands in for g.
    """
    span, gram = fit.span, fit.span.gram
    linear_basis = orthonormal(gram, span.regressors)
    nonlinear = orthonormal_residuals(
        gram, fit.regressor_side.orthonormal(gram, fit.sizes[1]), linear_basis
    )
    effective_n = sample.approximate_size
    error = span.outcome - span.regressors @ fit.coefficients
    for j in np.flatnonzero(span.endogenous) if nonlinear.size else ():
        both = np.column_stack([fit.instrument[:, j], span.regressors[:, j]])
        h, x = (both - project(gram, both, np.delete(span.regressors, j, axis=1))).T
        (var_h, cov_hx), (_, var_x) = span.products(*[np.column_stack([h, x])] * 2)
        slopes = span.products(nonlinear, h)
        noise = max(var_h - cov_hx**2 / var_x - slopes @ slopes, 1e-12 * var_h)
        pvalue = chi_square_tail(effective_n * (slopes @ slopes) / noise, len(slopes))
        if pvalue >= SIGNIFICANT:
            continue
        signal = slopes @ slopes - len(slopes) * noise / effective_n
        relative_error = np.sqrt(signal * var_x) / abs(cov_hx)
        bias = abs(slopes @ span.products(nonlinear, error))
        if (
            relative_error > LARGE_APPROXIMATION_ERROR
            or bias**2 > LARGE_BIAS**2 * var_h * span.products(error, error) / effective_n
        ):
            name = span.linear.labels[j]
            return (
                f"No function h of the instruments was found with E[h | {name}] = {name}: the "
                f"approximation error is {relative_error:.2f} standard deviations of {name} "
                f"({describe_pvalue(pvalue)}). The best linear approximation is then not "
                "identified, and unless g is linear the estimate, its confidence interval and the "
                "robust Hausman test are biased."
            )
    return None
