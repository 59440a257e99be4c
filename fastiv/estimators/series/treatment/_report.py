"""From the fitted curves to the result: shape restrictions, diagnostics and the summary's notes."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...._types import Floats
from ....bases.design import Design
from ....diagnostics.checks import Diagnostics
from ....diagnostics.strength import Strength
from ....inference.bootstrap.multiplier import Draws, Multiplier
from ....inference.effects.estimates import FittedCoefficients
from ....inference.reference_laws import chi_square_tail
from ....moments.controls import SMALLEST_CURVE
from ....moments.scores import covariance_label
from ....quasi_bayes.overidentification import ChiSquare
from ....results.expansion import Expansion
from ....results.hypothesis import TestResult, chi_square_result
from ....results.parameters import Coefficients
from ....results.report import About, Facts
from ....results.reporting import check_and_report
from ....solvers.shape_restrictions import Shapes, nearest, shape_rows
from ._averages import Averager
from ._checks import design_warnings
from ._curves import UNIT_INTERVAL, ResistanceCurve
from ._effect_results import TreatmentEffects
from ._fitting import EFFECTS, ResponseFit
from ._indices import LinearProbability
from ._prediction import Predictor
from ._propensity import Propensity
from ._resistance import RESISTANCE
from ._result import TreatmentEffectCurve
from ._treatment import TreatmentSample

TITLE = "Marginal treatment effect"
NOT_SEPARABLE = (
    "The fit takes the controls only to shift the outcome, which seldom holds for a binary one. If "
    "they matter much, the curve can slope falsely, and the ATT and the ATU differ falsely. See "
    "whether that survives in groups of rows with like controls."
)
MEANING = (
    "The curve is the treatment's mean effect on those with the resistance u, who take it when "
    "their propensity exceeds u. The controls are at their means. The LATE has the weights of "
    "two-stage least squares."
)
UNDER_PRIOR = (
    "outside_support is the share of an effect that lies where no row has its propensity. That "
    "part rests on the prior, which continues the curves smoothly; the intervals allow for it."
)
AS_POLYNOMIALS = (
    "outside_support is the share of an effect that lies where no row has its propensity. That "
    "part rests on the polynomials being exactly right, and so do the intervals."
)


class Stages(NamedTuple):
    read: TreatmentSample
    linear: LinearProbability
    propensity: Propensity
    responses: ResponseFit
    strength: Strength


class Options(NamedTuple):
    link: str
    degree: int | None
    shapes: Shapes
    draws: Draws


def treatment_effect_curve(stages: Stages, options: Options) -> TreatmentEffectCurve:
    read, linear, propensity, fit, _ = stages
    sample, model = read.sample, fit.model
    coefficients, shape_pvalue = _with_shapes(fit, options.shapes)
    kind = "clustered" if sample.clusters else "robust"
    every = np.append(coefficients, propensity.index.coefficients)
    averager = Averager(
        layout=read.written,
        reader=sample.reader,
        predictor=Predictor.of(read, linear, propensity),
        gains=fit.gains,
        control_means=model.control_means,
        fitted=FittedCoefficients(every, fit.covariance, kind),
        support=fit.distribution.support,
    )
    effects = averager.estimates(fit.weights, fit.errors)
    about = _checked(stages, options, shape_pvalue, effects.values)
    covariance = effects.covariance + fit.errors.row_covariance
    curve = partial(_curve_fields, stages, options, coefficients)
    test = partial(_test, about, sample.nobs)
    flatness = fit.flatness(are_polynomials=bool(options.degree))
    outcomes = {
        state: ResistanceCurve(
            _about=about.derived(f"Mean of {about.outcome} if {state}"),
            **curve(f"mean {about.outcome} if {state}", share),
        )
        for state, share in (("treated", 0.5), ("untreated", -0.5))
    }
    return TreatmentEffectCurve(
        **curve(f"effect of {read.treatment.name} on {about.outcome}"),
        effects=TreatmentEffects(
            nobs=sample.nobs,
            outside_support=pd.Series(fit.errors.outside, list(EFFECTS), name="outside_support"),
            _about=about.derived("Treatment effects", about.notes),
            _coefficients=Coefficients(EFFECTS, effects.values, covariance, kind),
        ),
        treated_outcome=outcomes["treated"],
        untreated_outcome=outcomes["untreated"],
        flatness=test("Test of flatness", "the effect is the same at every resistance", flatness),
        overidentification=test(
            "Test of overidentification",
            "some smooth curves meet all the moment conditions",
            fit.solution.overidentification,
        ),
        effective_parameters=2 + fit.solution.effective_parameters,
        _about=about,
        _coefficients=replace(_control_coefficients(stages, coefficients), kind=kind),
        _treatment=read.treatment,
        _averager=averager,
    )


def _with_shapes(fit: ResponseFit, shapes: Shapes) -> tuple[Floats, float | None]:
    """Return the nearest θ whose curve has these shapes, and their p-value."""
    coefficients = fit.solution.coefficients
    if not shapes:
        return coefficients, None
    own = slice(len(coefficients))
    inequalities = shape_rows(Design.of((fit.model.basis.axis,)), shapes)
    shaped, distance = nearest(
        coefficients, fit.covariance[own, own], inequalities, fit.regression.outcome_deviation
    )
    return shaped, chi_square_tail(distance**2, fit.solution.effective_parameters)


def _curve_fields(
    stages: Stages,
    options: Options,
    coefficients: Floats,
    quantity: str,
    share: float | None = None,
) -> dict[str, Any]:
    """Describe τ, or with a `share` the potential outcome's curve s + share × τ."""
    fit, sample = stages.responses, stages.read.sample
    places, features = fit.model.places, Design.of((fit.model.basis.axis,))
    unit, outcome = np.eye(len(coefficients)), sample.layout.outcome
    low, high = sample.range(outcome)
    rows, level, limits = unit[places.effect], 0.0, (low - high, high - low)
    if share is not None:
        rows = unit[places.average] + share * unit[places.effect]
        level, limits = sample.mean(outcome), (low, high)
    covariance = rows @ fit.covariance[: len(unit), : len(unit)] @ rows.T
    expansion = Expansion(
        features=features,
        coefficients=rows @ coefficients + level,
        covariance=covariance,
        bootstrap=Multiplier.single(options.draws, features, covariance, common_units=True),
        unrestricted=rows @ fit.solution.coefficients + level if options.shapes else None,
        shapes=options.shapes if share is None else {},
    )
    return {
        "nobs": sample.nobs,
        "_domain": UNIT_INTERVAL,
        "_expansion": expansion,
        "_quantity": quantity,
        "_distribution": fit.distribution,
        "_limits": limits if fit.has_binary_outcome else (-np.inf, np.inf),
    }


def _control_coefficients(stages: Stages, coefficients: Floats) -> Coefficients:
    """Return the controls' coefficients, which take over the linear part of the further ones."""
    model, named = stages.responses.model, stages.linear.controls
    to_units = named.in_units(model.on_named_controls(named.size))
    unit = np.eye(len(coefficients))
    rows = np.vstack(
        [to_units @ unit[own] for own in (model.places.controls, model.places.interactions)]
    )
    labels = (*named.labels, *(f"{stages.read.treatment.name}:{label}" for label in named.labels))
    covariance = stages.responses.covariance[: len(unit), : len(unit)]
    return Coefficients(labels, rows @ coefficients, rows @ covariance @ rows.T)


def _checked(
    stages: Stages, options: Options, shape_pvalue: float | None, effects: Floats
) -> About:
    read, linear, propensity, fit, strength = stages
    stalled = (
        "The propensity's likelihood did not converge. Leave out controls that predict the "
        "treatment exactly, or use propensity='linear'."
    )
    diagnostics = Diagnostics(
        coefficients=2 * (linear.controls.size + SMALLEST_CURVE),
        first_stage=strength,
        unconverged=None if propensity.has_converged else stalled,
        overidentification=fit.solution.overidentification,
        shape_pvalue=shape_pvalue,
        corrected=True,
        warnings=design_warnings(read, linear, fit, effects, is_linear=options.link == "linear"),
        sandwiched_controls=True,
    )
    sample = read.sample
    notes = [MEANING, AS_POLYNOMIALS if options.degree else UNDER_PRIOR]
    if fit.has_binary_outcome and (linear.controls.size or sample.layout.absorbed):
        notes.append(NOT_SEPARABLE)
    terms = "small-sample terms" if options.degree else "small-sample and bias terms"
    return check_and_report(
        TITLE,
        sample,
        diagnostics,
        *_facts(stages, options),
        covariance=f"{covariance_label(sample)}, with {terms}; includes the propensity's error",
        notes=notes,
    )


def _facts(stages: Stages, options: Options) -> Facts:
    read, coefficients = stages.read, stages.propensity.index.coefficients
    bends = np.count_nonzero(coefficients[stages.linear.design.size :])
    link = f"{options.link}, with {bends} function(s) that let it bend" if bends else options.link
    curves = f"polynomials of degree {options.degree}" if options.degree else "under the prior"
    return (
        ("Treatment", read.treatment.describe()),
        ("Propensity", link),
        ("Reduced from", read.leave_out.description if read.leave_out else ""),
        ("Curves", curves),
        ("Shape", " and ".join(options.shapes.get(RESISTANCE, ()))),
    )


def _test(
    about: About, nobs: int, title: str, null: str, test: ChiSquare | None
) -> TestResult | None:
    return None if test is None else chi_square_result(about, nobs, title, null, test)
