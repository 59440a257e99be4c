"""The default curve: a rich basis, a prior on g, and a band that includes bias."""

from dataclasses import replace
from typing import Literal

import numpy as np

from ..._config import entry_point
from ..._types import Cluster, Data, Seed
from ...bases.design import Column, Design
from ...bases.rich_sieve import rich_sieve
from ...formulas.reading import Model, read_sample, require_bracket
from ...inference.bands import Draws, studentised
from ...inference.checks import Diagnostics
from ...inference.first_stage import sieve_stage
from ...inference.posterior_fit import Misfit, fit_posterior
from ...inference.reference_laws import chi_square_tail, describe_pvalue
from ...inference.strength import start_strength
from ...moments.controls import SMALLEST_CURVE
from ...moments.gram import accumulate
from ...moments.scores import check_lags, covariance_label
from ...results.curve import CurveResult
from ...results.door import check_and_report
from ...results.sieve_fit import SieveFit, linearise
from ...solvers.net_moments import net_moments
from ...solvers.priors import curve_prior
from ...solvers.shape_restrictions import Shape, constrained, read_shape, shape_rows
from ._sizing import multiplier


@entry_point
def smooth_iv(
    model: Model,
    data: Data | None = None,
    *,
    shape: Shape = None,
    combine: Literal["tensor", "additive"] | None = None,
    lags: int | None = None,
    weights: str | None = None,
    cluster: Cluster = None,
    draws: int = 999,
    rng: Seed = None,
) -> CurveResult:
    """Estimate g in y = g(x) + c′γ + u, E[u | w, c] = 0, with no tuning to give.

    g is a free line plus a smooth process of unknown kind and size. The estimate is its posterior
    mean given the instruments' moments, and the band allows both for sampling error and for the
    features of g that the instruments cannot see.

    Parameters
    ----------
    model : str or Arrays
        A formula such as ``"y ~ c + [x ~ w]"``, or arrays. Fixed effects follow a bar, as in
        ``"y ~ c + [x ~ w] | firm + year"``.
    data : frame, Parquet path, Arrow dataset or Dask frame
    shape : "increasing", "decreasing", "convex", "concave", or a pair of them, optional
        Holds in each regressor.
    combine : "tensor" or "additive", optional
        Whether several regressors, or two instruments, interact in pairs. By default they do, up
        to six regressors.
    lags : int, optional
        For rows in time order: the lags of a Bartlett (Newey–West) covariance.
    weights : str, optional
        A column of sampling weights.
    cluster : str or a list of two, optional
        Columns of cluster labels.
    draws : int
    rng : seed or Generator, optional
        For the uniform band's critical value. The estimate does not depend on them.

    Returns
    -------
    CurveResult

    See Also
    --------
    sieve_iv : Series two-stage least squares, with the published rule for its size.

    References
    ----------
    Florens and Simoni (2012) and Kato (2013), for quasi-Bayes estimation from these moments.

    Examples
    --------
    >>> data = fi.simulate.benchmark(200_000, rng=0).data  # g(x) = sin 4x
    >>> fit = fi.smooth_iv("y ~ [x ~ w]", data, rng=0)
    >>> fit.curve([0.13, 0.39]).round(1)
    array([0.5, 1. ])
    >>> list(fit.band())
    ['x', 'estimate', 'std_error', 'lower', 'upper']
    """
    shapes, plan = read_shape(shape), Draws.of(draws, rng)
    sample = read_sample(model, data, weights, cluster, absorbs=True)
    require_bracket(sample)
    check_lags(sample, lags)

    moments = accumulate(sample, rich_sieve(sample, combine))
    sieve, layout = moments.sieve, sample.layout
    net = net_moments(sample, moments)
    prior = curve_prior(
        sieve.regressors,
        moments.regressor_means,
        net.amplitudes(),
        categorical=layout.levels,
        own_lines=0 < net.excluded <= len(layout.endogenous),
    )
    net.check_lines(prior.lines(), layout)
    stage = replace(sieve_stage(sample, moments), classical=net.first_stage)
    strength = start_strength(sample, stage, lags)
    found = fit_posterior(sample, net, prior, lags)

    bootstrap = multiplier(sieve, found.covariance, plan)
    fit = SieveFit(moments, found.coefficients, found.covariance, bootstrap, lags)
    shape_pvalue = None
    if shapes:
        fit, distance = _with_shapes(fit, shapes, net.spread)
        shape_pvalue = chi_square_tail(distance**2, found.parameters)  # errs on the quiet side
    diagnostics = Diagnostics(
        coefficients=sieve.controls.size + SMALLEST_CURVE,
        first_stage=strength(),
        misfit_pvalue=found.misfit.pvalue if found.misfit else None,
        shape_pvalue=shape_pvalue,
        lags=lags,
        corrected=True,
    )
    curved = any(part.lines.size for part in prior.parts)
    about = check_and_report(
        "Smooth instrumental variables",
        sample,
        diagnostics,
        (
            "Curve",
            f"{_describe_terms(sieve.regressors)}; {found.parameters:.1f} effective parameters",
        ),
        ("Instruments", f"{_describe_terms(sieve.instruments)}; {len(net.target) + 1} functions"),
        ("Moments", _describe_misfit(found.misfit)),
        ("Straight line", _describe_misfit(found.line_misfit) if curved else ""),
        ("Shape", " and ".join(shapes)),
        ("Covariance", f"{covariance_label(sample, lags)}, with small-sample and bias terms"),
        notes=_notes(fit, found.line_misfit) if curved else [],
    )
    linearisation = linearise(sample, found, lags, found.remainder)
    return fit.described(about, sample, _linearisation=linearisation)


def _with_shapes(fit: SieveFit, shapes: tuple[str, ...], spread: float) -> tuple[SieveFit, float]:
    """The nearest curve of these shapes, and how far it is, in the posterior's own metric."""
    values, vectors = np.linalg.eigh(fit.covariance)
    # Overlapping terms leave the covariance singular; the floor makes its metric a norm.
    floor = max(1e-10 * values[-1], (1e-8 * spread) ** 2)
    root = vectors * np.sqrt(np.maximum(values, floor))
    shaped = constrained(fit.coefficients, root, shape_rows(fit.moments.sieve.regressors, shapes))
    distance = float(np.linalg.norm(np.linalg.solve(root, shaped - fit.coefficients)))
    return replace(fit, coefficients=shaped, unrestricted=fit.coefficients, shapes=shapes), distance


def _notes(fit: SieveFit, line: Misfit | None) -> list[str]:
    notes = [
        "The band includes what the instruments cannot see. It assumes that g's unseen detail is "
        "no larger than its seen detail suggests."
    ]
    design = fit.moments.sieve.regressors
    if len({axis.name for axis in design.axes}) > 2 and not design.additive:
        notes.append("It also assumes that the regressors interact only in pairs.")
    if line is None or line.pvalue > 0.01:
        notes.append("A straight line is not ruled out, so read little into the curve's bends.")
    elif _turns_in_doubt(fit):
        notes.append(
            "The estimate both rises and falls, but the evidence for that is slight, so "
            "read little into its turns. If theory says which way g runs, give shape."
        )
    return notes


def _turns_in_doubt(fit: SieveFit) -> bool:
    """For one smooth regressor: whether, at the inner knots, the slope takes both signs but lies
    three standard errors from zero with at most one of them."""
    axis, *others = fit.moments.sieve.regressors.axes
    if others or axis.values is not None or axis.segments < 7:
        return False
    rows, own = axis.matrix(axis.edges[3:-3], 1), slice(axis.size)
    slopes = studentised(rows, fit.covariance[own, own]) @ fit.coefficients[own]
    return bool(0.01 < min(slopes.max(), -slopes.min()) < 3)


def _describe_terms(design: Design) -> str:
    names = [
        str(term.name) if isinstance(term, Column) else " × ".join(axis.name for axis in term)
        for term in design.terms
    ]
    return (
        ", ".join(names) if len(names) <= 8 else f"{', '.join(names[:6])} and {len(names) - 6} more"
    )


def _describe_misfit(misfit: Misfit | None) -> str:
    if misfit is None:
        return "met exactly, so they check nothing"
    return (
        f"misfit {misfit.statistic:.1f} on {misfit.freedom:.1f} degrees of freedom "
        f"({describe_pvalue(misfit.pvalue)})"
    )
