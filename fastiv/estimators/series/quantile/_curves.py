"""What `quantile_iv` and `duration_iv` share: from some targets to a curve for each."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...._checks import numbers, positive
from ...._errors import FastIVError
from ...._types import Floats
from ....bases.families import Basis
from ....bases.rich_sieve import rich_sieve
from ....diagnostics.checks import Diagnostics
from ....diagnostics.first_stage import sieve_stage
from ....diagnostics.straight_lines import straight_lines
from ....diagnostics.strength import start_strength
from ....inference.bootstrap.multiplier import Draws
from ....inference.posterior_fit import pilot_curve, pose
from ....moments.controls import SMALLEST_CURVE
from ....moments.gram import Moments, accumulate
from ....moments.scores import covariance_label
from ....results.quantile_curves import QuantileCurve
from ....results.report import Facts
from ....results.sieve_fit import SieveFit, sieve_facts
from ....rows.sample import Sample
from ....solvers.two_stage import two_stage
from .._sizing import Placement, multiplier
from .._under_prior import UNSEEN_NOTE, corrected_label, describe_terms, rich_tuning, wants_prior
from ._equations import Centre, Equations, Solved, Target
from ._outcome import Outcome
from ._posterior import QuantilePrior
from ._sieve import solve_on_sieve

MOST_LEVELS = 199
TAIL_NOTE = (
    "The outcome has far values, which pull on a quantile no harder than near ones. If they come "
    "from a steep tail of the curve, it is flattened in the outer 2% of the regressor by more than "
    "its band, and so is an average derivative. Model the logarithm, or keep to the centre."
)
# Given the fitted value at each row: a doubt about it.
Doubt = Callable[[Floats], str | None]


class Tuning(NamedTuple):
    """As the user gave it."""

    basis: Basis | None
    instrument_basis: Basis | None
    penalty: float | None
    bandwidth: float | None


def read_levels(
    option: str, given: Any, check: Callable[[str, float], float]
) -> tuple[list[float], bool]:
    """The distinct levels in order, and whether they came as a sequence."""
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
    doubt: Doubt | None = None,
    units: int | None = None,
) -> list[QuantileCurve]:
    """`units` is how many the rows belong to, if each has several."""
    method = _method(sample, outcome, tuning, draws)
    moments, sieve = method.moments, method.moments.sieve
    lines = straight_lines(sample, moments if outcome.fenced is sample else None)
    stage, share = sieve_stage(sample, moments), (units or sample.nobs) / sample.nobs
    stage = replace(stage, classical={name: share * f for name, f in stage.classical.items()})
    strength = start_strength(sample, stage)
    centre = Centre.of(sample, moments, method.mean_fit)
    caveats = () if outcome.fenced is sample else (TAIL_NOTE,)
    shared = Diagnostics(method.coefficients, strength())

    def curve(target: Target) -> QuantileCurve:
        found = method.solve(Equations(sample, moments, centre, target))
        warnings = [outcome.mass_point(target.rank)]
        if doubt is not None:
            fitted = (
                sieve.all_regressors.dot(sample.rows(title), found.coefficients)
                + sieve.outcome.shift
            )
            warnings.append(doubt(fitted))
        diagnostics = replace(
            shared,
            unconverged=None if found.converged else _unconverged(target),
            misfit_pvalue=found.misfit_pvalue,
            warnings=tuple(warnings),
        )
        bootstrap = multiplier(sieve, found.covariance, draws)
        plain = SieveFit(moments, found.coefficients, found.covariance, bootstrap).checked(
            title,
            sample,
            diagnostics,
            (*facts, *method.facts),
            (*method.notes, *caveats),
            _caveats=caveats,
            bandwidth=found.bandwidth,
            iterations=found.steps,
            _lines=lines,
            **method.tuning,
        )
        own = {field.name: getattr(plain, field.name) for field in fields(plain)}
        return QuantileCurve(**own, quantile=target.rank, converged=found.converged)

    return list(map(curve, targets))


def _unconverged(target: Target) -> str:
    return (
        f"The fit at {target.name} did not converge. Try a larger bandwidth, or a small basis with "
        "a penalty."
    )


class _Method(NamedTuple):
    moments: Moments  # of the fenced outcome
    mean_fit: Floats
    solve: Callable[[Equations], Solved]
    coefficients: int  # as for `Diagnostics`
    facts: Facts
    notes: tuple[str, ...]
    tuning: dict[str, Any]


def _method(sample: Sample, outcome: Outcome, tuning: Tuning, draws: Draws) -> _Method:
    basis, instrument_basis, penalty, bandwidth = tuning
    bandwidth = None if bandwidth is None else positive("bandwidth", bandwidth)
    if penalty is None and wants_prior(basis, instrument_basis):
        return _under_prior(sample, outcome, bandwidth)
    weight = 1e-4 / sample.nobs if penalty is None else positive("penalty", penalty, or_zero=True)
    placement = Placement(outcome.fenced, basis, instrument_basis)
    return _on_sieve(sample, outcome, placement, draws, penalty=weight, bandwidth=bandwidth)


def _under_prior(sample: Sample, outcome: Outcome, bandwidth: float | None) -> _Method:
    moments = accumulate(outcome.fenced, rich_sieve(outcome.fenced))
    sieve = moments.sieve
    net, prior = pose(outcome.fenced, moments)
    facts = (
        ("Curve", describe_terms(sieve.regressors)),
        ("Instruments", f"{describe_terms(sieve.instruments)}; {len(net.target) + 1} functions"),
        ("Covariance", corrected_label(sample)),
    )
    return _Method(
        moments=moments,
        mean_fit=net.coefficients(pilot_curve(net, prior, sample.nobs)),
        solve=partial(QuantilePrior.of(sample, net, prior).solve, given=bandwidth),
        coefficients=sieve.controls.size + SMALLEST_CURVE,
        facts=facts,
        notes=(UNSEEN_NOTE,),
        tuning=rich_tuning(sieve),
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
    if placement.is_open:
        choice = placement.choose(draws)
        mean_fit = choice.solutions[min(choice.chosen + 1, len(choice.solutions) - 1)]
    else:
        mean_fit = two_stage(placement.moments())
    facts = ("Covariance", covariance_label(sample)), ("Penalty", f"{penalty:.3g}")
    return _Method(
        moments=mean_fit.moments,
        mean_fit=mean_fit.coefficients,
        solve=partial(
            solve_on_sieve, outcome=outcome, mean_fit=mean_fit, penalty=penalty, given=bandwidth
        ),
        coefficients=len(mean_fit.coefficients),
        facts=(*sieve_facts(mean_fit.moments.sieve), *facts),
        notes=(),
        tuning={"penalty": penalty},
    )
