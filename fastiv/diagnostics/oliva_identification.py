"""Whether some h(w) has E[h(w) | x] = x, as OLIVA and its Hausman test assume."""

import numpy as np

from ..inference.reference_laws import chi_square_tail, describe_pvalue
from ..rows.sample import Sample
from ..solvers.oliva_steps import TwoStep
from ..solvers.projection import orthonormal, orthonormal_beside, project

SIGNIFICANT = 0.001
LARGE_MISFIT = 0.25  # of the regressor's spread; the penalty on h alone can leave a tenth
LARGE_BIAS = 1.0  # in standard errors


def unmet_instrument(sample: Sample, fit: TwoStep) -> str | None:
    """A doubt, from the conditional moment test of Escanciano and Li (2020), equation (7).

    Neither h's scale nor a linear part of E[h | x] matters to an IV estimate. So the misfit r is
    the part of E[h | x] beside the regressors, over h's slope on x. The estimate's bias is then
    E[r g] / var(x), for which the ordinary regression stands in for g.
    """
    span, gram = fit.span, fit.span.gram
    lines = orthonormal(gram, span.regressors)
    bends = orthonormal_beside(gram, fit.right.orthonormal(gram, fit.sizes[1]), lines)
    units = sample.approximate_size
    error = span.outcome - span.regressors @ fit.coefficients
    for j in np.flatnonzero(span.endogenous) if bends.size else ():
        both = np.column_stack([fit.instrument[:, j], span.regressors[:, j]])
        h, x = (both - project(gram, both, np.delete(span.regressors, j, axis=1))).T
        (of_h, shared), (_, of_x) = span.products(*[np.column_stack([h, x])] * 2)
        bent = span.products(bends, h)
        noise = max(of_h - shared**2 / of_x - bent @ bent, 1e-12 * of_h)
        pvalue = chi_square_tail(units * (bent @ bent) / noise, len(bent))
        if pvalue >= SIGNIFICANT:
            continue
        misfit = np.sqrt((bent @ bent - len(bent) * noise / units) * of_x) / abs(shared)
        bias = abs(bent @ span.products(bends, error))
        if (
            misfit > LARGE_MISFIT
            or bias**2 > LARGE_BIAS**2 * of_h * span.products(error, error) / units
        ):
            name = span.linear.labels[j]
            return (
                f"No function h of the instruments was found with E[h | {name}] = {name}: the "
                f"misfit is {misfit:.2f} of its spread ({describe_pvalue(pvalue)}). The best "
                "linear approximation is then not identified, and unless g is linear the estimate, "
                "its interval and the robust Hausman test are biased."
            )
    return None
