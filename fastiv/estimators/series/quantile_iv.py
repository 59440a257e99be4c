"""The nonseparable model, one quantile at a time."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._checks import fraction, numbers, positive
from ..._config import entry_point
from ..._errors import FastIVError
from ..._types import Cluster, Data, Floats, Seed
from ...bases.families import Basis
from ...bases.rich_sieve import rich_sieve
from ...formulas.reading import Model, read_sample, require_bracket
from ...inference.bands import Draws
from ...inference.checks import Diagnostics
from ...inference.first_stage import sieve_stage
from ...inference.posterior_fit import pilot_curve, pose
from ...inference.straight_lines import straight_lines
from ...inference.strength import Strength, start_strength
from ...moments.controls import SMALLEST_CURVE
from ...moments.gram import Moments, accumulate
from ...moments.scores import covariance_label
from ...results.quantile_curves import QuantileCurve, QuantileResult
from ...results.report import Facts
from ...results.sieve_fit import SieveFit, sieve_facts
from ...rows.sample import Sample
from ...solvers.two_stage import two_stage
from ._quantile_equations import Centre, Equations, Solved
from ._quantile_outcome import Outcome
from ._quantile_posterior import QuantilePrior
from ._quantile_sieve import solve_on_sieve
from ._sizing import Placement, multiplier
from ._under_prior import UNSEEN_NOTE, corrected_label, describe_terms, rich_tuning, wants_prior

OWN_FACTS = ("Quantile", "Bandwidth", "Steps")


@entry_point
def quantile_iv(
    model: Model,
    data: Data | None = None,
    *,
    quantile: float | Sequence[float] = 0.5,
    basis: Basis | None = None,
    instrument_basis: Basis | None = None,
    penalty: float | None = None,
    bandwidth: float | None = None,
    weights: str | None = None,
    cluster: Cluster = None,
    draws: int = 999,
    rng: Seed = None,
) -> QuantileCurve | QuantileResult:
    """Estimate φ(·, τ) in y = φ(x, u), from P(y ≤ φ(x, τ) | w) = τ.

    φ increases in u, which is uniform and independent of w. The indicator is smoothed, and the
    equation is solved by damped Gauss–Newton steps, by default with `smooth_iv`'s bases and prior.
    They start from the mean fit, for which far values of y are moved in to fences.

    Parameters
    ----------
    model, data, weights, cluster, draws, rng
        As for `sieve_iv`. Each quantile has its own coefficients for the controls.
    quantile : float or sequence of floats
    basis, instrument_basis : optional
        With either, or with a penalty, the fit is least squares on a sieve, as in `sieve_iv`. A
        spline without ``segments`` gets twice those that it chooses, if the data support them.
    penalty : float, optional
        The Tikhonov weight on the squared curvature of φ minus the mean fit, measured in the
        residuals' spread. On a sieve it is 1e-4 / n by default, which only steadies the steps.
    bandwidth : float, optional
        The half-width of the smoothed indicator, in y's units. By default each quantile has its
        own, which holds a share of the rows that falls as n^(−1/3).

    Returns
    -------
    QuantileCurve, or for a sequence a QuantileResult, whose curves do not cross

    References
    ----------
    Florens (2010), §4, equations (4.2) and (4.7) to (4.9).

    Examples
    --------
    >>> data = fi.simulate.location_scale(20_000, rng=0).data
    >>> fit = fi.quantile_iv("y ~ [x ~ w]", data, quantile=[0.25, 0.75], rng=0)
    >>> fit.curve([0.5]).round(1)
    array([[0.6, 1.2]])
    """
    asked = numbers("quantile", quantile)
    levels = [fraction("quantile", level) for level in np.unique(asked).tolist()]
    if not 0 < len(levels) <= 199:
        raise FastIVError(f"quantile takes 1 to 199 values, not {len(levels)}.")
    plan, sample = Draws.of(draws, rng), read_sample(model, data, weights, cluster)
    require_bracket(sample)
    bandwidth = None if bandwidth is None else positive("bandwidth", bandwidth)
    outcome = Outcome.of(sample)
    if penalty is None and wants_prior(basis, instrument_basis):
        method = _under_prior(sample, outcome, bandwidth)
    else:
        weight = positive(
            "penalty", 1e-4 / sample.nobs if penalty is None else penalty, or_zero=True
        )
        placement = Placement(outcome.fenced, basis, instrument_basis)
        method = _on_sieve(sample, outcome, placement, plan, penalty=weight, bandwidth=bandwidth)

    lines = straight_lines(sample, method.moments if outcome.fenced is sample else None)
    method = method._replace(tuning={**method.tuning, "_lines": lines})
    started = start_strength(sample, sieve_stage(sample, method.moments))
    centre = Centre.of(sample, method.moments, method.mean_fit)
    strength = started()
    curves = [
        _curve(Equations(sample, method.moments, centre, level), method, outcome, strength, plan)
        for level in levels
    ]
    return _family(curves) if asked.ndim else curves[0]


class _Method(NamedTuple):
    moments: Moments  # of the fenced outcome
    mean_fit: Floats
    solve: Callable[[Equations], Solved]
    coefficients: int  # as for `Diagnostics`
    facts: Facts
    notes: tuple[str, ...]
    tuning: dict[str, Any]


def _under_prior(sample: Sample, outcome: Outcome, bandwidth: float | None) -> _Method:
    moments = accumulate(outcome.fenced, rich_sieve(outcome.fenced))
    sieve, (net, prior) = moments.sieve, pose(outcome.fenced, moments)
    facts = (
        ("Curve", describe_terms(sieve.regressors)),
        ("Instruments", f"{describe_terms(sieve.instruments)}; {len(net.target) + 1} functions"),
        ("Covariance", corrected_label(sample)),
    )
    return _Method(
        moments=moments,
        mean_fit=net.coefficients(pilot_curve(net, prior, sample.nobs)),
        solve=partial(QuantilePrior(sample, net, prior).solve, given=bandwidth),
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


def _curve(
    equations: Equations, method: _Method, outcome: Outcome, strength: Strength, draws: Draws
) -> QuantileCurve:
    found, level = method.solve(equations), equations.level
    unconverged = (
        f"The fit at quantile {level:.3g} did not converge. Try a larger bandwidth, or a small "
        "basis with a penalty."
    )
    diagnostics = Diagnostics(
        coefficients=method.coefficients,
        first_stage=strength,
        unconverged=None if found.converged else unconverged,
        misfit_pvalue=found.misfit_pvalue,
        doubts=(outcome.mass_point(level),),
    )
    progress = f"{found.steps}, {'converged' if found.converged else 'not converged'}"
    own = zip(OWN_FACTS, (f"{level:.3g}", f"{found.bandwidth:.3g}", progress), strict=True)
    bootstrap = multiplier(method.moments.sieve, found.covariance, draws)
    plain = SieveFit(method.moments, found.coefficients, found.covariance, bootstrap).checked(
        "Quantile instrumental variables",
        equations.sample,
        diagnostics,
        (*method.facts, *own),
        method.notes,
        bandwidth=found.bandwidth,
        iterations=found.steps,
        **method.tuning,
    )
    shared = {field.name: getattr(plain, field.name) for field in fields(plain)}
    return QuantileCurve(**shared, quantile=level, converged=found.converged)


def _family(curves: list[QuantileCurve]) -> QuantileResult:
    about = curves[0]._about
    facts = tuple(fact for fact in about.facts if fact[0] not in OWN_FACTS)
    notes = tuple(dict.fromkeys(note for curve in curves for note in curve._about.notes))
    listed = ("Quantiles", ", ".join(f"{curve.quantile:.3g}" for curve in curves))
    return QuantileResult(
        nobs=curves[0].nobs,
        _about=replace(about, facts=(*facts, listed), notes=notes),
        _curves=tuple(replace(c, _family=tuple(curves), _rank=k) for k, c in enumerate(curves)),
    )
