"""From a fitted hazard to its results: the log hazard, and the times that its integral gives."""

from dataclasses import replace

import numpy as np

from ...._errors import IdentificationError
from ...._matrices import block_diag, row_count
from ...._products import congruent
from ...._types import Floats
from ....bases.design import Design
from ....bases.evaluation import Columns
from ....bases.placing import spline_between
from ....diagnostics.checks import Diagnostics
from ....diagnostics.first_stage import sieve_stage
from ....diagnostics.strength import start_strength
from ....inference.bootstrap.multiplier import Draws, Multiplier
from ....moments.controls import SMALLEST_CURVE
from ....quasi_bayes.terms import design_of
from ....results.expansion import Expansion
from ....results.quantile_curves import DurationCurve, LogHazard
from ....results.report import About
from ....results.reporting import check_and_report
from ....results.sample_averages import SampleAverages
from ....results.sieve_fit import control_table, design_domain
from ....results.variable import Variable
from ....rows.blocks import scattered
from .._censoring import beyond_follow_up
from .._under_prior import BIAS_NOTE, corrected_label, describe_terms, smoothing_bases
from .equations import LOG_LIMIT
from .fitting import HazardFit
from .histories import TIME, cell_ranks

PROJECTED_ROWS = 1000  # at which a curve in several regressors is matched
HELD_NOTE = (
    "The curve is the time for a unit whose regressors stay at the given values throughout, with "
    "any controls at their starting means. log_hazard has the hazard at each time, and the "
    "controls' terms."
)


def duration_curves(
    fit: HazardFit, levels: list[float], draws: Draws, title: str
) -> list[DurationCurve]:
    """Return φ(x, u) for each level u, with its covariance by the delta method."""
    histories, design = fit.clock.histories, design_of(fit.regressor_terms)
    sample, points = histories.sample, _matching_points(fit, design)
    projection = np.linalg.pinv(design.matrix(points), rcond=1e-9)
    domain = design_domain(sample, design).with_sources(sample)
    units, statistics = fit.units, fit.estimate.statistics()
    diagnostics = Diagnostics(
        fit.controls.size + SMALLEST_CURVE,
        start_strength(units.sample, sieve_stage(units.sample, units.moments))(),
        unconverged=None if fit.converged else "The hazard's fit did not converge.",
        overidentification=statistics.overidentification,
        warnings=(histories.coarse_times(), histories.dependent_censoring()),
    )

    def curve(level: float) -> DurationCurve:
        _check_reached(fit, level)
        times, gradients = _times(fit, points, level)
        covariance = congruent(fit.estimate.covariance, (projection @ gradients).T)
        coefficients = projection @ times + histories.origin * design.constant
        bootstrap = Multiplier.single(draws, design, covariance)
        at_units = design.values(units.sample.rows(title).columns, coefficients)
        follow_up = histories.origin + histories.follow_up
        warning = beyond_follow_up(at_units, histories.shares, follow_up)
        about = check_and_report(
            title,
            sample,
            replace(diagnostics, warnings=(*diagnostics.warnings, warning)),
            ("Durations", histories.describe()),
            ("Log hazard", describe_terms((*fit.regressor_terms, *fit.time_terms))),
            covariance=corrected_label(sample),
            notes=(HELD_NOTE, BIAS_NOTE),
        )
        return DurationCurve(
            nobs=sample.nobs,
            **smoothing_bases(units.moments.sieve)._asdict(),
            hazard=level,
            quantile=float(-np.expm1(-level)),
            converged=fit.converged,
            penalty=None,
            bandwidth=0.0,
            iterations=fit.steps,
            log_hazard=_log_hazard(fit, about, draws),
            _about=about,
            _domain=domain,
            _expansion=Expansion(design, coefficients, covariance, bootstrap),
            _averages=SampleAverages.of(sample, domain, design),
            _layout=sample.layout,
            _fit_statistics=statistics._replace(linearity=None),
        )

    return list(map(curve, levels))


def _check_reached(fit: HazardFit, level: float) -> None:
    """Refuse a level of the integrated hazard that the follow-up does not reach."""
    histories = fit.clock.histories
    seen = histories.shares[histories.event_owners] @ histories.event_counts
    if fit.clock.mean_count(np.array(level)) >= seen:
        raise IdentificationError(
            f"The follow-up ends before the hazard {level:.3g}, which is then not identified. "
            "Give a lower one."
        )


def _matching_points(fit: HazardFit, design: Design) -> Columns:
    """Return the values of the regressors at which the design is made to match a function."""
    if len(design.axes) == 1:
        return {design.axes[0].name: design.axes[0].nodes}
    rows = fit.clock.histories.rows
    some, rng = rows.take(scattered(len(rows), PROJECTED_ROWS)), np.random.default_rng(0)
    # Some rows, and as many combinations of the axes' nodes, which reach where rows are few.
    nodes = {name: rng.choice(design.axis(name).nodes, len(some)) for name in design.variables}
    return {name: np.append(some[name], nodes[name]) for name in design.variables}


def _times(fit: HazardFit, points: Columns, level: float) -> tuple[Floats, Floats]:
    """Return the times φ at which the hazard at these points integrates to `level`, and gradients.

    ∂φ/∂θ = −∫ λ ∂log λ/∂θ dt / λ(φ), with the integral up to φ.
    """
    episodes, count = fit.clock.episodes, row_count(points)
    design, cells = design_of((*fit.regressor_terms, *fit.time_terms)), len(episodes.crude_rates)
    crossed = {name: np.repeat(values, cells) for name, values in points.items()}
    crossed[TIME] = np.tile(cell_ranks(cells), count)
    at_means = np.tile(fit.controls.means, (count * cells, 1))
    features = np.hstack([design.matrix(crossed), at_means]).reshape(count, cells, -1)
    log_ratios = np.clip(features @ fit.coefficients, -LOG_LIMIT, LOG_LIMIT)
    rates = episodes.crude_rates * np.exp(log_ratios)

    # The last cell's hazard continues beyond the follow-up.
    lengths = np.append(np.diff(episodes.edges)[:-1], np.inf)
    before = np.cumsum(np.pad(rates[:, :-1] * lengths[:-1], ((0, 0), (1, 0))), axis=1)
    spent = np.clip((level - before) / rates, 0, lengths)
    final_rates = rates[np.arange(count), np.count_nonzero(before < level, axis=1) - 1]
    gradients = -np.einsum("pc,pck->pk", rates * spent, features) / final_rates[:, None]
    return spent.sum(axis=1), gradients


def _log_hazard(fit: HazardFit, about: About, draws: Draws) -> LogHazard:
    """Return the log hazard as a step function of time, with the controls at their means."""
    histories, episodes = fit.clock.histories, fit.clock.episodes
    sample, edges = histories.sample, histories.origin + episodes.edges
    name, ranks = sample.layout.outcome, cell_ranks(len(episodes.crude_rates))
    cells, own = spline_between(name, 0, edges), design_of(fit.regressor_terms)
    design = own + Design.of(*((cells, *term.axes[1:]) for term in fit.time_terms))
    to_cells = (
        np.kron(term.axes[0].matrix(ranks), np.eye(term.size // term.axes[0].size))
        for term in fit.time_terms
    )
    at_means = np.outer(design.constant, fit.controls.means)
    step = np.hstack([block_diag(np.eye(own.size), *to_cells), at_means])
    coefficients, covariance = step @ fit.coefficients, congruent(fit.estimate.covariance, step.T)
    coefficients[own.size : own.size + len(ranks)] += np.log(episodes.crude_rates)

    domain, middle = design_domain(sample, own), edges[len(edges) // 2]
    time = Variable(name, edges[0], edges[-1], middle, rug=edges)
    return LogHazard(
        nobs=sample.nobs,
        _about=replace(about.derived("Log hazard", (BIAS_NOTE,)), outcome="log hazard"),
        _domain=replace(domain, variables=(*domain.variables, time)),
        _expansion=Expansion(
            design, coefficients, covariance, Multiplier.single(draws, design, covariance)
        ),
        _coefficients=control_table(
            sample, fit.controls, fit.coefficients, fit.estimate.covariance
        ),
    )
