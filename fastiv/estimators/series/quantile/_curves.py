"""What `quantile_iv` and `duration_iv` share: from some targets to a curve for each."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...._checks import numbers, positive
from ...._errors import FastIVError
from ...._types import Floats
from ....bases.families import Basis
from ....diagnostics.checks import Diagnostics
from ....diagnostics.first_stage import sieve_stage
from ....diagnostics.straight_lines import straight_lines
from ....diagnostics.strength import start_strength
from ....inference.bootstrap.multiplier import Draws
from ....inference.series_posterior.conditions import GivenBases, rich_conditions
from ....moments.controls import SMALLEST_CURVE
from ....moments.gram import Moments
from ....moments.scores import covariance_label
from ....results.quantile_curves import QuantileCurve
from ....results.report import Facts
from ....results.sieve_fit import Description, ReportedBases, SieveFit, sieve_facts
from ....rows.sample import Sample
from ....solvers.two_stage import two_stage
from .._sizing import Placement
from .._under_prior import (
    assumption_notes,
    corrected_label,
    posterior_facts,
    read_confounding,
    smoothing_bases,
    wants_prior,
)
from ._equations import Centre, Equations, Solved, Target
from ._outcome import Outcome
from ._posterior import QuantileProblem
from ._sieve import solve_on_sieve

MOST_LEVELS = 199
TAIL_NOTE = (
    "The outcome has far values, which move a quantile no more than near ones do. If they come "
    "from a steep tail of the curve, or from errors that grow with it, the band and an average "
    "derivative can miss in the regressor's outer 5%. Model the logarithm, or keep to the centre."
)


class Tuning(NamedTuple):
    """The options that choose the method, as the user gave them."""

    basis: Basis | None
    instrument_basis: Basis | None
    penalty: float | None
    bandwidth: float | None
    confounding: str | None


def read_levels(
    option: str, given: Any, check: Callable[[str, float], float]
) -> tuple[list[float], bool]:
    """Return the distinct levels in order, and whether they came as a sequence."""
    asked = numbers(option, given)
    levels = [check(option, level) for level in np.unique(asked).tolist()]
    if not 0 < len(levels) <= MOST_LEVELS:
        raise FastIVError(f"{option} takes 1 to {MOST_LEVELS} values, not {len(levels)}.")
    return levels, bool(asked.ndim)


def fit_curves(
    sample: Sample,
    outcome: Outcome,
    targets: Sequence[Target],
    tuning: Tuning,
    draws: Draws,
    *,
    title: str,
    facts: Facts = (),
    check_fitted: Callable[[Floats], str | None] | None = None,
    units: int | None = None,
) -> list[QuantileCurve]:
    """Fit a curve for each target, and run its post-fit diagnostics.

    `check_fitted` returns any warning about the rows' fitted values. `units` is the number of
    individuals, if each has several rows.
    """
    method = _method(sample, outcome, tuning, draws, units)
    moments, sieve = method.moments, method.moments.sieve
    is_winsorised = outcome.winsorised is not sample
    lines = straight_lines(sample, None if is_winsorised else moments)
    stage, share = sieve_stage(sample, moments), (units or sample.nobs) / sample.nobs
    stage = replace(stage, classical={name: share * f for name, f in stage.classical.items()})
    start = start_strength(sample, stage)
    centre = Centre.of(sample, moments, method.mean_fit)
    strength = start()
    caveats = (TAIL_NOTE,) if is_winsorised else ()

    def curve(target: Target) -> QuantileCurve:
        solved = method.solve(Equations(sample, moments, centre, target))
        means = moments.regressor_gram[:, : sieve.regressors.size] @ sieve.regressors.constant
        std_error = float(np.sqrt(means @ solved.covariance @ means))  # of the curve's mean
        warnings = [
            outcome.mass_point(target.rank) or outcome.coarse_values(target.rank, std_error)
        ]
        if check_fitted is not None:
            centred = sieve.all_regressors.dot(sample.rows(title), solved.coefficients)
            warnings.append(check_fitted(centred + sieve.outcome.shift))
        diagnostics = Diagnostics(
            coefficients=method.coefficients,
            first_stage=strength,
            unconverged=None if solved.converged else _unconverged(target),
            overidentification=solved.statistics.overidentification if solved.statistics else None,
            warnings=tuple(warnings),
        )
        description = Description(
            title,
            (*facts, *method.facts(solved)),
            method.covariance_label,
            (*(assumption_notes(solved.statistics) if solved.statistics else ()), *caveats),
        )
        fit = SieveFit.with_multiplier(moments, solved.coefficients, solved.covariance, draws)
        return QuantileCurve(
            **fit.fields(sample, description, diagnostics, method.bases, lambda: lines),
            quantile=target.rank,
            converged=solved.converged,
            penalty=method.penalty,
            bandwidth=solved.bandwidth,
            iterations=solved.steps,
            _caveats=caveats,
            _fit_statistics=solved.statistics,
        )

    return list(map(curve, targets))


def _unconverged(target: Target) -> str:
    return (
        f"The fit at {target.name} did not converge. Try a larger bandwidth, or a small basis with "
        "a penalty."
    )


class _Method(NamedTuple):
    """A way to solve the equations at any quantile: under the prior, or on a sieve."""

    moments: Moments  # of the winsorised outcome
    mean_fit: Floats
    solve: Callable[[Equations], Solved]
    coefficients: int  # as for `Diagnostics`
    facts: Callable[[Solved], Facts]
    covariance_label: str
    bases: ReportedBases
    penalty: float | None = None


def _method(
    sample: Sample, outcome: Outcome, tuning: Tuning, draws: Draws, units: int | None
) -> _Method:
    basis, instrument_basis, penalty, bandwidth, confounding = tuning
    bandwidth = None if bandwidth is None else positive("bandwidth", bandwidth)
    has_prior = penalty is None and wants_prior(basis, instrument_basis)
    assumed = read_confounding(confounding, under_prior=has_prior)
    if has_prior:
        given = GivenBases(basis, instrument_basis)
        conditions = rich_conditions(
            outcome.winsorised, confounding=assumed, in_pairs_only=True, given=given
        )
        problem = QuantileProblem.of(sample, outcome.winsorised, conditions, units)
        return _under_prior(sample, problem, bandwidth)
    weight = 1e-4 / sample.nobs if penalty is None else positive("penalty", penalty, or_zero=True)
    placement = Placement(outcome.winsorised, basis, instrument_basis)
    return _on_sieve(sample, outcome, placement, draws, penalty=weight, bandwidth=bandwidth)


def _under_prior(sample: Sample, problem: QuantileProblem, bandwidth: float | None) -> _Method:
    measured, sieve = problem.measured, problem.measured.moments.sieve

    def facts(solved: Solved) -> Facts:
        assert solved.statistics is not None
        return posterior_facts(measured.problem.terms, sieve, solved.statistics)

    return _Method(
        moments=measured.moments,
        mean_fit=problem.mean_fit(),
        solve=partial(problem.solve, given=bandwidth),
        coefficients=sieve.controls.size + SMALLEST_CURVE,
        facts=facts,
        covariance_label=corrected_label(sample),
        bases=smoothing_bases(sieve),
    )


def _on_sieve(
    sample: Sample,
    outcome: Outcome,
    placement: Placement,
    draws: Draws,
    *,
    penalty: float,
    bandwidth: float | None,
) -> _Method:
    if placement.is_unsized:
        choice = placement.choose(draws)
        mean_fit = choice.solutions[min(choice.chosen + 1, len(choice.solutions) - 1)]
    else:
        mean_fit = two_stage(placement.moments())
    sieve = mean_fit.moments.sieve
    return _Method(
        moments=mean_fit.moments,
        mean_fit=mean_fit.coefficients,
        solve=partial(
            solve_on_sieve, outcome=outcome, mean_fit=mean_fit, penalty=penalty, given=bandwidth
        ),
        coefficients=len(mean_fit.coefficients),
        facts=lambda _: (*sieve_facts(sieve), ("Penalty", f"{penalty:.3g}")),
        covariance_label=covariance_label(sample),
        bases=ReportedBases.of(sieve),
        penalty=penalty,
    )
