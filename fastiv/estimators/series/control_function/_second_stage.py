"""`control_function`'s second stage: the regression of y on g's basis and the corrections."""

from functools import partial
from typing import NamedTuple

from ...._types import Later
from ....bases.design import Design
from ....bases.families import Basis, BSpline
from ....bases.linear_terms import linear_terms
from ....bases.sieve import (
    QUANTILE_SPLINE,
    Sieve,
    centred_outcome,
    check_rows,
    describe,
    is_unsized,
    place_side,
    regressor_families,
)
from ....inference.series_posterior.conditions import GivenBases, rich_conditions
from ....inference.series_posterior.fitting import measure
from ....moments.gram import Moments, accumulate, start_moments
from ....quasi_bayes.estimate import FitStatistics
from ....quasi_bayes.terms import design_of
from .._under_prior import describe_terms
from ._first_stage import Residuals
from ._regressions import Regression, best_regression, measured, segment_counts


class SecondStage(NamedTuple):
    regression: Regression
    # The moments of g's basis with the first stage's, from which the instruments' strength follows.
    plain_moments: Later[Moments]
    description: str  # of g's basis
    statistics: FitStatistics | None = None  # of g alone, under the prior


def under_prior(residuals: Residuals, basis: Basis | None) -> SecondStage:
    """Fit g's terms, and a main effect for each first-stage residual, all of them exogenous."""
    sample, names = residuals.sample, residuals.names
    regressors = sample.layout.regressors
    rich = rich_conditions(
        sample,
        regressors=regressors + names,
        instruments=regressors + names,
        combine="additive" if len(regressors) == 1 else None,
        given=GivenBases(basis),
    )
    curve_terms = tuple(term for term in rich.terms if set(term.columns).isdisjoint(names))
    terms = curve_terms + tuple(term for term in rich.terms if term.name in names)
    controls = residuals.controls
    if residuals.products:
        controls = linear_terms(sample, residuals.products) + controls
    conditions = rich._replace(terms=terms, instruments=design_of(terms), controls=controls)
    curve = design_of(curve_terms)
    plain_moments = _start_plain_moments(residuals, curve)
    fit = measure(sample, conditions, screened=False).fit()

    regression = Regression(
        basis=curve,
        design=fit.moments.sieve.all_regressors,
        gram=fit.moments.regressor_gram,
        influence=fit.influence,
        coefficients=fit.coefficients[:, None],
        remainder=fit.covariance - fit.sandwich,
    )
    # The second stage's own tests would take the residuals as known.
    by_term = fit.estimate.effective_parameters
    statistics = fit.statistics._replace(
        effective_parameters=1 + sum(by_term[term.name] for term in curve_terms),
        overidentification=None,
        linearity=None,
    )
    return SecondStage(regression, plain_moments, describe_terms(curve_terms), statistics)


def by_least_squares(residuals: Residuals, basis: Basis | None, *, linear: bool) -> SecondStage:
    """Fit g and the corrections on sizes chosen by generalised cross-validation."""
    sample, controls = residuals.sample, residuals.controls
    counts = segment_counts(sample)
    families = regressor_families(sample, basis, QUANTILE_SPLINE)
    curves = place_side(sample, families, counts)
    check_rows(sample, curves[0].size + controls.size + 3 * len(residuals.names))
    splines = dict.fromkeys(residuals.names, BSpline(1, 1) if linear else QUANTILE_SPLINE)
    corrections = place_side(sample, splines, counts, "additive")
    others = [side.subset(slice(1, None)) + controls.design for side in corrections]
    outcome = Design.of(centred_outcome(sample))

    def best(designs: list[tuple[Design, Design]]) -> Regression:
        return best_regression(sample, measured(sample, designs, outcome), full_rank=True)

    # The two splines grow together to settle g's size; the correction's is then chosen for it.
    curve = curves[0]
    if any(map(is_unsized, families.values())):
        curve = best(list(zip(curves, others, strict=True))).basis
    regression = best([(curve, other) for other in (others[:1] if linear else others)])
    return SecondStage(regression, _start_plain_moments(residuals, curve), describe(curve))


def _start_plain_moments(residuals: Residuals, curve: Design) -> Later[Moments]:
    sample = residuals.sample
    sieve = Sieve(curve, residuals.first.basis, residuals.controls, centred_outcome(sample))
    if sample.layout.absorbed:
        return partial(accumulate, sample, sieve, screened=False)
    return start_moments(sample, sieve)
