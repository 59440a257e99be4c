"""A check that some h(w) has E[h(w) | x] = x, as OLIVA and its Hausman test assume."""

from typing import NamedTuple

import numpy as np

from ..inference.reference_laws import chi_square_tail, describe_pvalue
from ..rows.sample import Sample
from ..solvers.oliva_steps import TwoStep
from ..solvers.projection import orthonormal, orthonormal_residuals, project

SIGNIFICANT = 0.001
# In standard deviations of the regressor. The penalty on h alone can leave 0.1.
LARGE_APPROXIMATION_ERROR = 0.25
LARGE_BIAS = 1.0  # in standard errors


class Identification(NamedTuple):
    """The test of E[h(w) | x] = x for one endogenous regressor, and how much a failure matters."""

    name: str
    statistic: float
    df: int
    pvalue: float
    relative_error: float  # in standard deviations of the regressor
    relative_bias: float  # of the estimate, in standard errors


def identification_tests(sample: Sample, fit: TwoStep) -> list[Identification]:
    """Test the conditional moments of Escanciano and Li (2020), equation (7).

    Neither h's scale nor a linear part of E[h | x] matters to an IV estimate. So the approximation
    error r is E[h | x] with the regressors partialled out, divided by h's slope on x. The
    estimate's bias is then E[r g] / var(x), in which the ordinary regression stands in for g.
    The statistic is the classical Wald statistic for the nonlinear terms of h's regression on x.
    """
    span, gram = fit.span, fit.span.gram
    linear_basis = orthonormal(gram, span.regressors)
    nonlinear = orthonormal_residuals(
        gram, fit.regressor_side.orthonormal(gram, fit.sizes[1]), linear_basis
    )
    effective_n, df = sample.approximate_size, nonlinear.shape[1]
    error = span.outcome - span.regressors @ fit.coefficients

    def test(j: int) -> Identification:
        both = np.column_stack([fit.instrument[:, j], span.regressors[:, j]])
        h, x = (both - project(gram, both, np.delete(span.regressors, j, axis=1))).T
        partialled = np.column_stack([h, x])
        (var_h, cov_hx), (_, var_x) = span.products(partialled, partialled)
        slopes = span.products(nonlinear, h)
        noise = max(var_h - cov_hx**2 / var_x - slopes @ slopes, 1e-12 * var_h)
        statistic = float(effective_n * (slopes @ slopes) / noise)
        signal = max(slopes @ slopes - df * noise / effective_n, 0)
        bias = abs(slopes @ span.products(nonlinear, error))
        variance = max(var_h * span.products(error, error) / effective_n, 1e-300)
        return Identification(
            name=span.linear.labels[j],
            statistic=statistic,
            df=df,
            pvalue=chi_square_tail(statistic, df),
            relative_error=np.sqrt(signal * var_x) / abs(cov_hx),
            relative_bias=bias / np.sqrt(variance),
        )

    return [test(j) for j in np.flatnonzero(span.endogenous).tolist()] if df else []


def identification_warning(tests: list[Identification]) -> str | None:
    """Return a warning if the data reject E[h(w) | x] = x by a margin that matters."""
    for name, _, _, pvalue, relative_error, relative_bias in tests:
        matters = relative_error > LARGE_APPROXIMATION_ERROR or relative_bias > LARGE_BIAS
        if pvalue < SIGNIFICANT and matters:
            return (
                f"No function h of the instruments was found with E[h | {name}] = {name}: the "
                f"approximation error is {relative_error:.2f} standard deviations of {name} "
                f"({describe_pvalue(pvalue)}). The best linear approximation is then not "
                "identified, and unless g is linear the estimate, its confidence interval and the "
                "robust Hausman test are biased."
            )
    return None
