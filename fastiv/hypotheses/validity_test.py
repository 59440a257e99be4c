"""Whether any smooth function solves the instrumental-variables equation."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from .._config import entry_point
from .._errors import FastIVError, IdentificationError
from .._types import Data
from ..bases.families import Basis, BSpline, Family, Indicator
from ..bases.linear_terms import linear_terms
from ..bases.sieve import (
    QUANTILE_SPLINE,
    check_order,
    check_rows,
    describe,
    place_side,
    place_sieves,
)
from ..estimators.series._sizing import slow_growth
from ..formulas.reading import Model, read_sample, require_bracket
from ..inference.reference_laws import weighted_chi_square_tail
from ..inference.sandwich import moment_covariance
from ..moments.gram import accumulate
from ..moments.scores import covariance_label, warn_of_few_clusters
from ..results.parameters import TestResult
from ..results.report import About
from ..solvers.two_stage import two_stage
from ..solvers.whitening import whiten


@entry_point
def validity_test(
    model: Model,
    data: Data | None = None,
    *,
    basis: Basis = QUANTILE_SPLINE,
    instrument_basis: Basis | None = None,
    weights: str | None = None,
    cluster: str | None = None,
) -> TestResult:
    """Test that some smooth g has E[y − g(x) − c′γ | w] = 0.

    The statistic is n times the squared length of the moments between a sieve fit's residuals and
    orthonormal instrument functions, twice as fine as those that the fit used. A violation that
    some smooth g can absorb is beyond the reach of any test.

    Parameters
    ----------
    model, data, weights, cluster
        As for `sieve_iv`.
    basis, instrument_basis : optional
        Of the fit. By default cubic splines on quantile knots, whose segments grow as the fifth
        root of the number of rows, or of clusters.

    Returns
    -------
    TestResult

    References
    ----------
    Horowitz (2012).

    Examples
    --------
    >>> data = fi.simulate.benchmark(2_000, rng=0).data
    >>> invalid = data.assign(y=data.y + (data.w > 0.5))
    >>> fi.validity_test("y ~ [x ~ w]", invalid).pvalue < 0.001
    True
    """
    sample = read_sample(model, data, weights, cluster)
    require_bracket(sample)
    controls = linear_terms(sample, sample.layout.controls, controls=True)
    segments = (
        slow_growth(sample.clusters or sample.nobs) if len(sample.layout.instruments) == 1 else 1
    )
    sieve = place_sieves(sample, basis, instrument_basis, None, controls, [segments])[0]
    if instrument_basis is None:  # half the usual segments: many moments make the test conservative
        axes = [a for a in sieve.instruments.axes if a.name in sample.layout.excluded]
        halved = {a.name: _rescaled(a.family, 0.5) for a in axes if isinstance(a.family, BSpline)}
        sieve = place_sieves(sample, basis, halved, None, controls, [segments])[0]
    check_order(sample, sieve)
    finer = place_side(
        sample, {axis.name: _rescaled(axis.family, 2) for axis in sieve.instruments.axes}, [1]
    )[0]
    check_rows(sample, finer.size + controls.size)
    moments = accumulate(sample, replace(sieve, instruments=finer))
    solution, left = two_stage(moments.coarsen(sieve)), whiten(moments.instrument_gram)
    if left.shape[1] <= len(solution.coefficients):
        raise IdentificationError(
            "The instruments have no more values than g has coefficients, so some g always fits. "
            "Use a smaller basis."
        )
    if moments.mean_square(solution.coefficients) <= 1e-13 * moments.gram[-1, -1]:
        raise FastIVError("The model fits the outcome exactly; there is nothing to test.")

    misfit = (moments.instrument_outcome - moments.cross @ solution.coefficients) @ left
    coarse = block_diag(finer.refine(sieve.instruments), np.eye(moments.sieve.controls.size))
    remainder = left.T - left.T @ moments.cross @ solution.influence @ coarse.T
    covariance = (
        remainder @ moment_covariance(sample, moments.sieve, solution.coefficients) @ remainder.T
    )
    warn_of_few_clusters(sample, left.shape[1])
    statistic = sample.nobs * float(misfit @ misfit)
    pvalue = weighted_chi_square_tail(statistic, sample.nobs * np.linalg.eigvalsh(covariance))
    facts = ("Basis", describe(sieve.regressors)), ("Tested against", describe(finer))
    about = About.fit("Test of validity", sample, *facts, ("Covariance", covariance_label(sample)))
    null = f"the instruments {', '.join(sample.layout.instruments)} are valid for some smooth g"
    return TestResult.of(about, null, statistic, pvalue, nobs=sample.nobs)


def _rescaled(family: Family, factor: float) -> Family:
    """With twice or half the segments or size. Given knots can only be doubled."""
    if isinstance(family, Indicator):
        return family
    if not isinstance(family, BSpline):
        return replace(family, size=min(round(factor * family.size), 64))
    if isinstance(family.knots, str):
        return replace(family, segments=round(factor * (family.segments or 1)))
    knots = np.array(family.knots)
    knots = np.union1d(knots, (knots[1:] + knots[:-1]) / 2)
    return replace(family, segments=None, knots=knots.tolist())
