"""The log hazard under the prior: a baseline in time, the regressors' terms, and interactions."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...._checks import fits_in_memory
from ...._errors import FastIVError, IdentificationError
from ...._types import Floats, Indices
from ....bases.design import Design
from ....bases.linear_terms import Linear
from ....bases.placing import spline_between
from ....inference.moment_covariance import dense_moment_covariance
from ....inference.series_posterior.conditions import rich_conditions
from ....inference.series_posterior.fitting import MeasuredModel, measure
from ....inference.series_posterior.rich_axes import coarsened
from ....moments.collinearity import independent_columns
from ....moments.controls import screened_controls
from ....moments.gram import cross, mean_products
from ....moments.scores import ONE
from ....quasi_bayes import specification as spec
from ....quasi_bayes.estimate import Estimate
from ....quasi_bayes.moment_covariance import MomentCovariance
from ....quasi_bayes.stated_moments import StatedModel
from ....quasi_bayes.terms import Interaction, Smooth, Term, design_of
from ....rows.blocks import Block
from ....rows.sample import Sample
from ....solvers.gauss_newton import Damping, Linearised, gauss_newton, smaller_than
from ....solvers.projection import orthonormal
from .equations import LOG_LIMIT, Clock, Equations
from .histories import TIME, Episodes, Histories

FEWEST_EVENTS = 50
TIME_SEGMENTS, COARSE_SEGMENTS = 5, 2


@dataclass(frozen=True, eq=False)
class HazardFit:
    """Coefficients on the regressors' terms, then on those with time, and then on the controls."""

    clock: Clock
    units: MeasuredModel  # of one row for each unit, which has the first stage
    regressor_terms: tuple[Term, ...]
    time_terms: tuple[Term, ...]
    controls: Linear
    coefficients: Floats
    estimate: Estimate
    steps: int
    converged: bool


def fit_hazard(histories: Histories) -> HazardFit:
    """Solve the hazard's moment conditions by Gauss–Newton steps, in two rounds.

    The second round takes its reach and its weighting from the first one's estimate.
    """
    sample, layout = histories.sample, histories.sample.layout
    if (count := len(histories.events)) < FEWEST_EVENTS:
        raise FastIVError(f"A hazard needs at least {FEWEST_EVENTS} events, and there are {count}.")
    conditions = rich_conditions(sample, in_pairs_only=True)
    unit_sample, time_terms = histories.unit_sample(), _time_terms(sample, conditions.terms)
    controls = _controls(sample, unit_sample)
    units = measure(unit_sample, conditions._replace(controls=controls), screened=False)
    terms = (*conditions.terms, *time_terms)
    design = design_of(terms) + controls.design
    fits_in_memory(count * design.size, "The events' gradients", "Use a subsample of the units.")
    episodes = Episodes.of(histories, tuple(name for name in design.variables if name != TIME))
    clock, gram = Clock(histories, episodes, design), _gram(histories, episodes, design)

    size = design.size - controls.size
    means = design_of(terms).constant @ gram[:size, :size]
    model = StatedModel.of(
        terms, means, 1.0, control_count=controls.size, endogenous=layout.endogenous
    )
    instruments, degrees = _instruments(units)
    rows, point, steps = units.sample.rows("duration_iv"), np.zeros(design.size), 0
    for tolerance in (spec.QUANTILE_ROUGH_STEP, spec.QUANTILE_SMALL_STEP):
        risks = _hazard_ratios(controls, rows, point[size:])
        equations = Equations.of(clock, instruments, degrees, point, risks)
        covariance = dense_moment_covariance(units.sample, rows, equations.scores(point))
        linearise = partial(_linearise, equations, model, covariance, gram)
        rule = Damping(smaller_than(tolerance), spec.QUANTILE_REGROWTH)
        last, taken = gauss_newton(linearise, linearise(point), rule, spec.QUANTILE_STEPS)
        point, steps = last.point + rule.length * last.reach * last.step, steps + taken + 1
    return HazardFit(
        clock=clock,
        units=units,
        regressor_terms=conditions.terms,
        time_terms=time_terms,
        controls=controls,
        coefficients=point,
        estimate=last.fit,
        steps=steps,
        converged=last.size < spec.QUANTILE_LARGE_STEP,
    )


def _controls(sample: Sample, unit_sample: Sample) -> Linear:
    """Return the controls, with the means that they have as the units start.

    Those values are their instruments, so the units must differ in them.
    """
    controls = screened_controls(sample)
    gram = mean_products(unit_sample, ONE + controls.design)
    kept = independent_columns(gram, gram.diagonal())
    layout = sample.layout
    alike = [label for j, label in enumerate(controls.labels, 1) if j not in kept]
    alike += filter(unit_sample.is_constant, layout.instruments)
    if alike:
        raise IdentificationError(
            f"The units do not differ in {', '.join(alike)} as they start, apart from any other "
            "controls. Only a unit's first row gives it instruments, since its later rows exist "
            "only if it lasts. A variable that begins later belongs in the bracket, with an "
            "instrument that is known from the start."
        )
    return replace(controls, means=gram[0, 1:])


def _hazard_ratios(controls: Linear, units: Block, coefficients: Floats) -> Floats:
    """Return the factor by which its controls at the start multiply each unit's hazard."""
    if not controls.size:
        return np.ones(len(units))
    return np.exp(np.clip(controls.design.dot(units, coefficients), -LOG_LIMIT, LOG_LIMIT))


def _time_terms(sample: Sample, terms: tuple[Term, ...]) -> tuple[Term, ...]:
    """Return time's own term, and its interaction with each regressor. Time is their first axis."""
    fine, coarse = (
        spline_between(TIME, 3, np.linspace(0, 1, segments + 1)) for segments in (TIME_SEGMENTS, 1)
    )
    axes = [term.axes[0] for term in terms if len(term.axes) == 1]
    products = (Interaction((coarse, coarsened(sample, axis, COARSE_SEGMENTS))) for axis in axes)
    return Smooth(fine), *products


def _gram(histories: Histories, episodes: Episodes, design: Design) -> Floats:
    """Return the design's mean products over the time at risk, on the crude hazard's clock."""
    weights = episodes.exposures * histories.shares[histories.owners[episodes.rows]]
    return cross(episodes.block, design, design, weights) / weights.sum()


def _instruments(units: MeasuredModel) -> tuple[Floats, Indices]:
    """Return orthonormal instruments at the units' rows, and how many cosines each multiplies."""
    partialled, sieve = units.problem.moments, units.moments.sieve
    gram = partialled.products.instrument_gram
    constant, controls = np.split(partialled.products.exogenous, [1], axis=1)
    centred = controls - constant * sieve.controls.means
    parts = (
        constant,
        partialled.instruments,
        orthonormal(gram, centred) if controls.size else centred,
    )
    degrees = np.ones(sum(part.shape[1] for part in parts), dtype=np.intp)
    excluded = len(partialled.target) - partialled.excluded + np.arange(partialled.excluded)
    degrees[1 + excluded[: spec.HAZARD_SMOOTH_INSTRUMENTS]] = spec.HAZARD_INSTRUMENT_COSINES
    degrees[0] = spec.HAZARD_COSINES
    return sieve.all_instruments.dot(units.sample.rows("duration_iv"), np.hstack(parts)), degrees


def _linearise(
    equations: Equations,
    model: StatedModel,
    covariance: MomentCovariance,
    gram: Floats,
    point: Floats,
    _: object = None,
) -> Linearised[Estimate]:
    """Return the step to the posterior mean of the model that is linearised at this point."""
    values, jacobian = equations.at(point)
    estimate = model.solve(jacobian, jacobian @ point - values, covariance)
    step = estimate.coefficients - point
    size = float(np.linalg.norm(covariance.whitener(len(values)) @ jacobian @ step))
    distance = np.sqrt(max(step @ gram @ step, 0)) / spec.HAZARD_REACH
    return Linearised(point, step, size, gram, estimate, reach=1 / max(distance, 1))
