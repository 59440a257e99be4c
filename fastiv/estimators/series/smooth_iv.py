"""The default curve: a rich basis, a prior on g, and a band that includes bias."""

from dataclasses import replace
from typing import Literal

import numpy as np

from ..._config import entry_point
from ..._types import Cluster, Data, Seed
from ...bases.rich_sieve import rich_sieve
from ...diagnostics.checks import Diagnostics
from ...diagnostics.first_stage import sieve_stage
from ...diagnostics.strength import start_strength
from ...formulas.reading import Model, read_sample, require_bracket
from ...inference.bootstrap.multiplier import Draws, studentised
from ...inference.posterior_fit import Misfit, fit_posterior, pose
from ...inference.reference_laws import chi_square_tail
from ...moments.controls import SMALLEST_CURVE
from ...moments.gram import accumulate
from ...moments.scores import check_lags
from ...results.curve import CurveResult
from ...results.sieve_fit import SieveFit, linearise
from ...solvers.shape_restrictions import Shape, constrained, read_shape, shape_rows
from ._sizing import multiplier
from ._under_prior import UNSEEN_NOTE, corrected_label, describe_misfit, posterior_facts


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
    sieve = moments.sieve
    net, prior = pose(sample, moments)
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
        misfit_pvalue=found.misfit_pvalue,
        shape_pvalue=shape_pvalue,
        lags=lags,
        corrected=True,
    )
    curved = any(part.lines.size for part in prior.parts)
    facts = (
        *posterior_facts(found),
        ("Straight line", describe_misfit(found.line_misfit) if curved else ""),
        ("Shape", " and ".join(shapes)),
        ("Covariance", corrected_label(sample, lags)),
    )
    return fit.checked(
        "Smooth instrumental variables",
        sample,
        diagnostics,
        facts,
        _notes(fit, found.line_misfit) if curved else [],
        _linearisation=linearise(sample, found, lags, found.remainder),
    )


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
    notes = [UNSEEN_NOTE]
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
