"""`transformation_iv`'s model, solved for the variable x₁ whose coefficient is 1:

x₁ = φ(y) − ψ(z) − β′x − u.
"""

from typing import NamedTuple

import numpy as np

from ...._matrices import block_diag
from ...._types import Floats
from ....bases.design import Column, Design
from ....bases.linear_terms import Linear, linear_terms
from ....bases.rewriting import rewritten
from ....bases.sieve import (
    QUANTILE_SPLINE,
    Sieve,
    check_rows,
    describe,
    instrument_families,
    place_side,
    regressor_families,
    reported,
    slow_growth,
)
from ....diagnostics.checks import Diagnostics
from ....inference.sandwich import sandwich
from ....inference.series_posterior.conditions import GivenBases, rich_conditions
from ....inference.series_posterior.fitting import measure
from ....moments.controls import SMALLEST_CURVE
from ....moments.gram import accumulate
from ....moments.scores import covariance_label
from ....quasi_bayes.estimate import FitStatistics
from ....results.sieve_fit import Description, ReportedBases
from ....rows.sample import Sample
from ....solvers.two_stage import two_stage
from .._under_prior import assumption_notes, corrected_label, posterior_facts, smoothing_bases

TITLE = "Transformation model"


class NormalisedModel(NamedTuple):
    """The part that each of the sample's variables plays."""

    sample: Sample
    normalised: str  # x₁
    curved: tuple[str, ...]  # the outcome, and then ψ's variables
    linear: tuple[str, ...]  # the bracket's other regressors
    controls: tuple[str, ...]
    instruments: tuple[str, ...]

    @classmethod
    def of(
        cls, sample: Sample, normalised: str, nonparametric: tuple[str, ...]
    ) -> "NormalisedModel":
        """Assign the parts. Without a bracket, the numeric controls are the instruments."""
        layout, taken = sample.layout, (normalised, *nonparametric)
        curved = (layout.outcome, *nonparametric)
        numeric_controls = tuple(name for name in layout.controls if name not in layout.levels)
        instruments = layout.instruments or numeric_controls
        return cls(
            sample=sample.with_expanded((*curved, *instruments, normalised)),
            normalised=normalised,
            curved=curved,
            linear=tuple(name for name in layout.regressors if name not in taken),
            controls=tuple(name for name in layout.controls if name != normalised),
            instruments=instruments,
        )

    @property
    def outcome(self) -> Column:
        return Column(self.normalised, self.sample.mean(self.normalised))

    @property
    def own_instrument(self) -> tuple[str, ...]:
        """x₁ if it is a control, and so an instrument too; otherwise nothing."""
        return (self.normalised,) if self.normalised in self.sample.layout.controls else ()


class NormalisedFit(NamedTuple):
    """The fit of the centred x₁ on [functions, linear]."""

    functions: Design  # additive: φ, which holds the constant, and then each ψ
    linear: Linear
    means: Floats  # of the functions
    coefficients: Floats
    covariance: Floats
    diagnostics: Diagnostics
    description: Description
    bases: ReportedBases
    statistics: FitStatistics | None = None


def under_prior(model: NormalisedModel, bases: GivenBases, confounding: str) -> NormalisedFit:
    """Fit the normalised model with `smooth_iv`'s bases and prior for φ and each ψ."""
    sample = model.sample
    curves = rich_conditions(
        sample,
        regressors=model.curved,
        instruments=tuple(dict.fromkeys(model.instruments + model.own_instrument)),
        controls=model.controls,
        combine="additive" if len(model.curved) > 1 else None,
        confounding=confounding,
        given=bases,
    )
    conditions = curves._replace(outcome=model.outcome).with_linear_terms(sample, model.linear)
    fit = measure(sample, conditions).fit()

    sieve = fit.moments.sieve
    functions = Design.combine(curves.sieve.regressors.axes, "additive")
    bracket = linear_terms(sample, model.linear)
    to_additive = rewritten(sieve.regressors, functions + bracket.design)
    step = block_diag(to_additive, np.eye(sieve.controls.size))
    count = bracket.size + sieve.controls.size + SMALLEST_CURVE
    facts = (
        *posterior_facts(curves.terms, sieve, fit.statistics),
        ("Normalised", model.normalised),
    )
    return NormalisedFit(
        functions=functions,
        linear=bracket + sieve.controls,
        means=fit.moments.regressor_means @ rewritten(functions, sieve.regressors),
        coefficients=step @ fit.coefficients,
        covariance=step @ fit.covariance @ step.T,
        diagnostics=Diagnostics(count, overidentification=fit.statistics.overidentification),
        description=Description(
            TITLE, facts, corrected_label(sample), assumption_notes(fit.statistics)
        ),
        bases=smoothing_bases(curves.sieve),
        statistics=fit.statistics,
    )


def on_sieve(model: NormalisedModel, bases: GivenBases) -> NormalisedFit:
    """Fit the normalised model by series two-stage least squares."""
    sample = model.sample
    segments = slow_growth(sample.nobs)
    families = regressor_families(sample, bases.regressors, QUANTILE_SPLINE, names=model.curved)
    (functions,) = place_side(sample, families, [segments], "additive")
    families = instrument_families(
        sample, bases.instruments, QUANTILE_SPLINE, names=model.instruments
    )
    needed = max(functions.size - 3, 1) * (2 if len(families) == 1 else 1)
    needed = min(needed, 2 * segments) if len(families) == 2 else needed
    (instrument_basis,) = place_side(sample, families, [needed])

    instruments = instrument_basis + linear_terms(sample, model.own_instrument).design
    bracket, controls = linear_terms(sample, model.linear), linear_terms(sample, model.controls)
    check_rows(sample, instruments.size + controls.size)
    sieve = Sieve(functions + bracket.design, instruments, controls, model.outcome)
    solution = two_stage(accumulate(sample, sieve))
    facts = (
        ("Basis", describe(functions)),
        ("Instruments", describe(instrument_basis)),
        ("Normalised", model.normalised),
    )
    return NormalisedFit(
        functions=functions,
        linear=bracket + solution.moments.sieve.controls,
        means=solution.moments.regressor_means[: functions.size],
        coefficients=solution.coefficients,
        covariance=sandwich(sample, solution),
        diagnostics=Diagnostics(len(solution.coefficients)),
        description=Description(TITLE, facts, covariance_label(sample)),
        bases=ReportedBases(reported(functions), reported(instrument_basis)),
    )
