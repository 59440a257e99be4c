"""Whether any smooth function solves the instrumental-variables equation."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._calls import smaller_model
from .._config import entry_point
from .._errors import FastIVError, IdentificationError
from .._matrices import block_diag
from .._types import Cluster, Data, Floats, PanelColumns
from ..bases.families import Basis, BSpline, Family, Indicator
from ..bases.linear_terms import linear_terms
from ..bases.sieve import (
    INSTRUMENT_SEGMENTS,
    QUANTILE_SPLINE,
    check_order,
    check_rows,
    describe,
    place_side,
    place_sieves,
    slow_growth,
)
from ..diagnostics.checks import FEW_CLUSTERS, Diagnostics
from ..diagnostics.first_stage import sieve_stage
from ..diagnostics.strength import start_strength
from ..formulas.reading import Model, read_curve, require_bracket
from ..inference.reference_laws import chi_square_tail, weighted_chi_square_tail
from ..inference.sandwich import moment_covariance
from ..inference.series_posterior.conditions import rich_conditions
from ..inference.series_posterior.fitting import measure
from ..moments.controls import SMALLEST_CURVE
from ..moments.gram import Moments, accumulate
from ..moments.scores import covariance_label
from ..quasi_bayes.estimate import Estimate
from ..results.hypothesis import TestResult
from ..results.report import Facts
from ..results.reporting import check_and_report
from ..rows.sample import Sample
from ..solvers.two_stage import two_stage
from ..solvers.whitening import whiten

FEWEST_SPARE = 2.0  # moments, beyond the fit's effective parameters


@entry_point
def validity_test(
    model: Model,
    data: Data | None = None,
    *,
    basis: Basis | None = None,
    instrument_basis: Basis | None = None,
    lags: int | None = None,
    weights: str | None = None,
    cluster: Cluster = None,
    panel: PanelColumns = None,
) -> TestResult:
    """Test the overidentifying restrictions: that some smooth g has E[y − g(x) − c′γ | w] = 0.

    The statistic is the squared length of the moments between a fit's residuals and orthonormal
    instrument functions. A violation of the exclusion restriction that some smooth g can absorb is
    beyond the reach of any test.

    Parameters
    ----------
    model, data, lags, weights, cluster, panel
        As for `sieve_iv`.
    basis, instrument_basis : optional
        By default the fit has `smooth_iv`'s bases and prior. With either, it is two-stage least
        squares, tested against instrument functions twice as fine; too small a basis then makes the
        test reject. The one that is not given is then a spline on quantile knots, whose segments
        grow as the fifth root of the number of rows or clusters.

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
    >>> fi.validity_test("y ~ [x ~ w]", invalid).pvalue < 0.05
    True
    """
    sample = read_curve(model, data, weights, cluster, panel, lags=lags, absorbs=True)
    require_bracket(sample)
    if basis is None and instrument_basis is None:
        found = _under_prior(sample, lags)
    else:
        found = _on_sieve(
            sample, QUANTILE_SPLINE if basis is None else basis, instrument_basis, lags
        )
    covariance = covariance_label(sample, lags)
    warnings = (*found.diagnostics.warnings, _narrow_rejection(sample, found.pvalue))
    diagnostics = replace(found.diagnostics, warnings=warnings)
    about = check_and_report(
        "Test of validity", sample, diagnostics, *found.facts, covariance=covariance
    )
    null = f"the instruments {', '.join(sample.layout.instruments)} are valid for some smooth g"
    return TestResult.of(about, null, found.statistic, found.pvalue, nobs=sample.nobs, df=found.df)


class _Tested(NamedTuple):
    statistic: float
    pvalue: float
    diagnostics: Diagnostics
    facts: Facts
    df: float | None = None


def _under_prior(sample: Sample, lags: int | None) -> _Tested:
    """Return the J test of the quasi-Bayes fit, against all the instrument functions."""
    measured = measure(sample, rich_conditions(sample), all_instruments=True)
    moments = measured.moments
    # A cubic in each regressor could meet so few moments, whatever they are.
    axes = [moments.sieve.regressors.axis(name) for name in sample.layout.endogenous]
    cubic_parameters = sum(min(axis.size, SMALLEST_CURVE) - 1 for axis in axes)
    if axes and measured.problem.moments.excluded <= cubic_parameters:
        raise _nothing_to_spare()
    strength = start_strength(sample, sieve_stage(sample, moments), lags)
    fit = measured.fit(lags)
    count, parameters = fit.statistics.moment_count, fit.statistics.effective_parameters
    assert isinstance(fit.estimate, Estimate)
    test = fit.estimate.overidentification(conservative=False)
    if test is None:
        raise IdentificationError(
            f"A smooth g meets all {count} moments that the instruments and "
            f"{sample.describe_sampling_units()} allow, so none is left to test."
        )
    _check_inexact(moments, fit.coefficients)
    facts = (
        ("Basis", f"rich, with a prior; {parameters:.1f} effective parameters"),
        ("Tested against", f"{count} functions of the instruments"),
    )
    pvalue = chi_square_tail(*test)
    warnings = (_barely_spare(pvalue, count - parameters),)
    diagnostics = Diagnostics(count, strength(), corrected=True, warnings=warnings)
    return _Tested(test.statistic, pvalue, diagnostics, facts, test.df)


def _barely_spare(pvalue: float, spare: float) -> str | None:
    """Warn of a rejection that rests on very few overidentifying restrictions."""
    if pvalue >= 0.05 or spare >= FEWEST_SPARE:
        return None
    return (
        f"The rejection rests on {spare:.1f} spare moment(s), as the instruments' values "
        "or the clusters are few. A g with more bends than so few moments can show would cause it "
        "too."
    )


def _narrow_rejection(sample: Sample, pvalue: float) -> str | None:
    """Warn of a marginal rejection with few clusters, where the test is oversized."""
    if not (0 < (sample.clusters or 0) < FEW_CLUSTERS and 0.01 <= pvalue < 0.05):
        return None
    return (
        f"With {sample.clusters} clusters the test can reject valid instruments up to twice as "
        "often as it says, so a p-value above 0.01 is weak evidence."
    )


def _nothing_to_spare() -> IdentificationError:
    return IdentificationError(
        "The instruments have no more values than g has coefficients, so some g always fits. "
        f"{smaller_model()}, or use more instruments."
    )


def _check_inexact(moments: Moments, coefficients: Floats) -> None:
    if moments.mean_square(coefficients) <= 1e-13 * moments.gram[-1, -1]:
        raise FastIVError("The model fits the outcome exactly; there is nothing to test.")


def _on_sieve(
    sample: Sample, basis: Basis, instrument_basis: Basis | None, lags: int | None
) -> _Tested:
    """Test a series 2SLS fit against finer instrument functions (Horowitz 2012).

    The statistic is n ‖m‖², for the residuals' moments m with those functions, made orthonormal.
    Its null law is a sum of χ²₁ variables, weighted by the eigenvalues of n cov(m).
    """
    controls = linear_terms(sample, sample.layout.controls)
    segments = slow_growth(sample.sampling_units) if len(sample.layout.instruments) == 1 else 1
    # Half the usual segments for the instruments: many moments make the test conservative.
    ratio = INSTRUMENT_SEGMENTS // 2 if instrument_basis is None else INSTRUMENT_SEGMENTS
    (sieve,) = place_sieves(
        sample, basis, instrument_basis, None, controls, [segments], ratio=ratio
    )
    check_order(sample, sieve)
    finer = place_side(
        sample, {axis.name: _doubled(axis.family) for axis in sieve.instruments.axes}, [1]
    )[0]
    check_rows(sample, finer.size + controls.size)
    moments = accumulate(sample, replace(sieve, instruments=finer))
    solution, whitener = two_stage(moments.coarsen(sieve)), whiten(moments.instrument_gram)
    if whitener.shape[1] <= len(solution.coefficients):
        raise _nothing_to_spare()
    _check_inexact(moments, solution.coefficients)

    residual_moments = (
        moments.instrument_outcome - moments.cross @ solution.coefficients
    ) @ whitener
    coarse = block_diag(finer.refine(sieve.instruments), np.eye(moments.sieve.controls.size))
    # The map from the errors' moments to m, which allows for the estimation of g.
    remainder = whitener.T - whitener.T @ moments.cross @ solution.influence @ coarse.T
    covariance = (
        moment_covariance(sample, moments.sieve, solution.coefficients, lags).of(remainder).matrix()
    )
    statistic = sample.nobs * float(residual_moments @ residual_moments)
    pvalue = weighted_chi_square_tail(statistic, sample.nobs * np.linalg.eigvalsh(covariance))
    stage = sieve_stage(sample, moments)
    stage = replace(stage, classical=sieve_stage(sample, solution.moments).classical)
    facts = ("Basis", describe(sieve.regressors)), ("Tested against", describe(finer))
    return _Tested(statistic, pvalue, Diagnostics(whitener.shape[1], stage, lags=lags), facts)


def _doubled(family: Family) -> Family:
    """Return the family with twice the segments or size."""
    if isinstance(family, Indicator):
        return family
    if not isinstance(family, BSpline):
        return replace(family, size=min(2 * family.size, 64))
    if isinstance(family.knots, str):
        return replace(family, segments=2 * (family.segments or 1))
    knots = np.array(family.knots)
    knots = np.union1d(knots, (knots[1:] + knots[:-1]) / 2)
    return replace(family, segments=None, knots=knots.tolist())
