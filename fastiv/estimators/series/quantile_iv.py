"""The nonseparable model, one quantile at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from ..._checks import fraction, numbers, positive
from ..._config import entry_point
from ..._errors import FastIVError
from ..._types import Cluster, Data, Floats, Seed
from ...bases.families import Basis, BSpline
from ...formulas.reading import Model, read_sample, require_bracket
from ...inference.bands import Draws
from ...inference.sandwich import residual
from ...moments.gram import cross
from ...moments.scores import ONE, score_covariance
from ...results.quantile_curves import QuantileCurve, QuantileResult
from ...results.sieve_fit import SieveFit
from ...rows.blocks import Block
from ...rows.column_statistics import quantiles
from ...rows.sample import Sample
from ...solvers.gauss_newton import gauss_newton
from ...solvers.two_stage import Solution, padded_penalty, two_stage
from ...solvers.whitening import square_root, whiten
from ._sizing import Placement, multiplier


@entry_point
def quantile_iv(
    model: Model,
    data: Data | None = None,
    *,
    quantile: float | Sequence[float] = 0.5,
    basis: Basis = BSpline(),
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
    equation is solved on a sieve by damped Gauss–Newton steps from the mean fit.

    Parameters
    ----------
    model, data, instrument_basis, weights, cluster, draws, rng
        As for `sieve_iv`. Each quantile has its own coefficients for the controls.
    quantile : float or sequence of floats
    basis : optional
        A spline without ``segments`` gets twice those that `sieve_iv` chooses, if the data
        support them.
    penalty : float, optional
        The Tikhonov weight on the squared curvature of φ minus the mean fit, measured in the
        residuals' spread. By default 1e-4 / n, which steadies the steps and little else.
    bandwidth : float, optional
        The half-width of the smoothed indicator, in y's units. By default 6 n^(−0.3) times the
        residuals' spread.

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
    penalty = positive("penalty", 1e-4 / sample.nobs if penalty is None else penalty, or_zero=True)
    placement = Placement(sample, basis, instrument_basis)
    if placement.is_open:
        choice = placement.choose(plan)
        mean_fit = choice.solutions[min(choice.chosen + 1, len(choice.solutions) - 1)]
    else:
        mean_fit = two_stage(placement.moments())

    spread, shifts = _residual_quantiles(sample, mean_fit, levels)
    bandwidth = positive(
        "bandwidth", 6 * spread * sample.nobs**-0.3 if bandwidth is None else bandwidth
    )
    roughness = penalty / spread**2 * mean_fit.moments.sieve.regressors.roughness(2)
    problem = _Problem(
        sample, mean_fit, bandwidth, square_root(padded_penalty(mean_fit.moments, roughness))
    )
    curves = [
        _curve(problem, level, shift, plan, penalty)
        for level, shift in zip(levels, shifts, strict=True)
    ]
    if not asked.ndim:
        return curves[0]
    facts = tuple(fact for fact in curves[0]._about.facts if fact[0] not in ("Quantile", "Steps"))
    notes = tuple(dict.fromkeys(note for curve in curves for note in curve._about.notes))
    listed = ("Quantiles", ", ".join(f"{level:.3g}" for level in levels))
    return QuantileResult(
        nobs=sample.nobs,
        _about=replace(curves[0]._about, facts=(*facts, listed), notes=notes),
        _curves=tuple(replace(c, _family=tuple(curves), _rank=k) for k, c in enumerate(curves)),
    )


def _with_residual(fit: Solution, block: Block) -> Block:
    return block.with_columns({" residual": residual(fit.moments.sieve, fit.coefficients, block)})


def _residual_quantiles(sample: Sample, fit: Solution, levels: list[float]) -> tuple[float, Floats]:
    residuals = sample.restricted(partial(_with_residual, fit), sample.layout)
    low, high, *shifts = quantiles(residuals, " residual", [0.25, 0.75, *levels])
    if high - low <= 1e-9 * np.sqrt(fit.moments.gram[-1, -1]):
        raise FastIVError(
            f"{sample.layout.outcome!r} has almost no spread around its mean fit; quantile_iv "
            "needs "
            "a continuous outcome."
        )
    return (high - low) / 1.349, np.array(shifts)


@dataclass(frozen=True, eq=False)
class _Problem:
    sample: Sample
    mean_fit: Solution
    bandwidth: float
    penalty_root: Floats

    def indicator(self, coefficients: Floats, block: Block) -> tuple[Floats, Floats]:
        """The smoothed 1(y ≤ φ), an integrated biweight kernel, and its slope in φ."""
        t = residual(self.mean_fit.moments.sieve, coefficients, block) / -self.bandwidth
        square = np.clip(t, -1, 1, out=t) ** 2
        step = 0.5 + t * (15 / 16 + square * (3 / 16 * square - 5 / 8))
        return step, 15 / 16 / self.bandwidth * (1 - square) ** 2

    def moments(self, level: float, coefficients: Floats) -> tuple[Floats, Floats]:
        sieve = self.mean_fit.moments.sieve

        def sums(block: Block) -> tuple[Floats, Floats]:
            step, slope = self.indicator(coefficients, block)
            near = np.flatnonzero(slope)  # most rows are too far from the curve to have a slope
            jacobian = cross(block.take(near), sieve.left, sieve.right, block.weigh(slope)[near])
            return cross(block, ONE, sieve.left, block.weigh(step - level))[0], jacobian

        values, jacobian = self.sample.reduce(sums)
        return values / self.sample.weight, jacobian / self.sample.weight


def _curve(
    problem: _Problem, level: float, shift: float, draws: Draws, penalty: float
) -> QuantileCurve:
    sample, mean_fit, root = problem.sample, problem.mean_fit, problem.penalty_root
    moments, sieve = mean_fit.moments, mean_fit.moments.sieve
    left = whiten(moments.instrument_gram)
    start = mean_fit.coefficients + shift * np.pad(
        sieve.regressors.constant, (0, sieve.controls.size)
    )

    def equations(coefficients: Floats) -> tuple[Floats, Floats]:
        values, jacobian = problem.moments(level, coefficients)
        return np.append(values @ left, root @ (coefficients - start)), np.vstack(
            [left.T @ jacobian, root]
        )

    found = gauss_newton(equations, start, level * (1 - level) / sample.nobs, sample.nobs)
    # The estimate moves with the quantile's moments and, through the penalty, with the mean fit.
    own, pulled = np.split(found.influence, [left.shape[1]], axis=1)
    influence = np.hstack([-own @ left.T, pulled @ root @ mean_fit.influence])

    def factors(block: Block) -> tuple[Block, list[Floats]]:
        step = problem.indicator(found.point, block)[0]
        return block, [step - level, residual(sieve, mean_fit.coefficients, block)]

    covariance = influence @ score_covariance(sample, [sieve.left] * 2, factors) @ influence.T
    unconverged = None
    if not found.converged:
        unconverged = (
            f"The fit at quantile {level:.3g} did not converge. Try a smaller basis, or a larger "
            "penalty or bandwidth."
        )
    facts = (
        ("Smoothing", f"bandwidth {problem.bandwidth:.3g}, penalty {penalty:.3g}"),
        ("Quantile", f"{level:.3g}"),
        ("Steps", f"{found.steps}, {'converged' if found.converged else 'not converged'}"),
    )
    fit = SieveFit(
        moments,
        found.point,
        covariance,
        multiplier(sieve, covariance, draws),
        unconverged=unconverged,
    )
    plain = fit.result(
        "Quantile instrumental variables",
        sample,
        facts,
        penalty=penalty,
        bandwidth=problem.bandwidth,
        iterations=found.steps,
    )
    shared = {field.name: getattr(plain, field.name) for field in fields(plain)}
    return QuantileCurve(**shared, quantile=level, converged=found.converged)
