"""`transformation_iv`'s model, solved for the variable whose coefficient is 1."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...._matrices import block_diag
from ...._types import Floats
from ....bases.design import Column, Design
from ....bases.families import Basis
from ....bases.linear_terms import Linear, linear_terms
from ....bases.rewriting import rewritten
from ....bases.rich_sieve import rich_sieve, with_lines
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
from ....inference.posterior_fit import fit_posterior, pose
from ....inference.sandwich import sandwich
from ....moments.controls import SMALLEST_CURVE
from ....moments.gram import accumulate
from ....moments.scores import covariance_label
from ....results.report import Facts
from ....rows.sample import Sample
from ....solvers.two_stage import two_stage
from .._under_prior import UNSEEN_NOTE, corrected_label, posterior_facts, rich_tuning


class Parts(NamedTuple):
    sample: Sample
    turned: Sample  # with the outcome and ψ's variables as its regressors
    unit: str  # the variable whose coefficient is 1
    curved: tuple[str, ...]

    @property
    def linear(self) -> tuple[str, ...]:
        """The bracket's other regressors."""
        taken = (*self.curved, self.unit)
        return tuple(name for name in self.sample.layout.regressors if name not in taken)

    @property
    def controls(self) -> tuple[str, ...]:
        return tuple(name for name in self.sample.layout.controls if name != self.unit)


class TurnedFit(NamedTuple):
    """Of the centred unit variable on [functions, linear]."""

    functions: Design  # additive: φ, which holds the constant, and then each ψ
    linear: Linear
    means: Floats  # of the functions
    coefficients: Floats
    covariance: Floats
    diagnostics: Diagnostics
    facts: Facts
    tuning: dict[str, Any]
    notes: tuple[str, ...] = ()


def under_prior(model: Parts) -> TurnedFit:
    sample, roles, unit = model.sample, model.turned.layout, model.unit
    exogenous_unit = (unit,) if unit in roles.controls else ()
    roles = replace(
        roles,
        outcome=unit,
        instruments=tuple(dict.fromkeys(roles.instruments + exogenous_unit)),
        controls=model.controls,
    )
    turned = sample.recast(roles)
    curves = rich_sieve(turned, "additive" if model.curved else None)
    turned = replace(turned, layout=replace(roles, regressors=roles.regressors + model.linear))
    moments = accumulate(turned, with_lines(turned, curves, model.linear))
    found = fit_posterior(turned, *pose(turned, moments))

    rich, controls = moments.sieve.regressors, moments.sieve.controls
    functions = Design.combine(curves.regressors.axes, "additive")
    endogenous = linear_terms(sample, model.linear)
    step = block_diag(rewritten(rich, functions + endogenous.design), np.eye(controls.size))
    covariance = "Covariance", corrected_label(sample)
    count = endogenous.size + controls.size + SMALLEST_CURVE
    return TurnedFit(
        functions=functions,
        linear=endogenous + controls,
        means=moments.regressor_means @ rewritten(functions, rich),
        coefficients=step @ found.coefficients,
        covariance=step @ found.covariance @ step.T,
        diagnostics=Diagnostics(count, misfit_pvalue=found.misfit_pvalue),
        facts=(*posterior_facts(found, functions), covariance),
        tuning=rich_tuning(curves),
        notes=(UNSEEN_NOTE,),
    )


def on_sieve(model: Parts, basis: Basis | None, instrument_basis: Basis | None) -> TurnedFit:
    sample, turned, unit = model.sample, model.turned, model.unit
    segments = slow_growth(sample.nobs)
    families = regressor_families(turned, basis, QUANTILE_SPLINE)
    (functions,) = place_side(turned, families, [segments], "additive")
    families = instrument_families(turned, instrument_basis, QUANTILE_SPLINE)
    needed = max(functions.size - 3, 1) * (2 if len(families) == 1 else 1)
    needed = min(needed, 2 * segments) if len(families) == 2 else needed
    (instruments,) = place_side(turned, families, [needed])
    left = instruments
    if unit in sample.layout.controls:
        left += linear_terms(sample, (unit,)).design
    endogenous, controls = (linear_terms(sample, own) for own in (model.linear, model.controls))
    check_rows(sample, left.size + controls.size)
    sieve = Sieve(functions + endogenous.design, left, controls, Column(unit, sample.mean(unit)))
    solution = two_stage(accumulate(sample, sieve))
    bases = ("Basis", describe(functions)), ("Instruments", describe(instruments))
    return TurnedFit(
        functions=functions,
        linear=endogenous + solution.moments.sieve.controls,
        means=solution.moments.regressor_means[: functions.size],
        coefficients=solution.coefficients,
        covariance=sandwich(sample, solution),
        diagnostics=Diagnostics(len(solution.coefficients)),
        facts=(*bases, ("Covariance", covariance_label(sample))),
        tuning={"basis": reported(functions), "instrument_basis": reported(instruments)},
    )
