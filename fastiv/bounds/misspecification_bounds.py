"""Bounds on g when the instruments may be slightly invalid."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from .._checks import numbers
from .._config import entry_point
from .._errors import FastIVError
from .._types import Cluster, Data, Floats
from ..bases.design import Design
from ..bases.families import Basis, BSpline
from ..bases.linear_terms import linear_terms
from ..bases.sieve import (
    Sieve,
    centred_outcome,
    check_rows,
    instrument_families,
    place_side,
    regressor_families,
)
from ..formulas.reading import Model, read_sample, require_bracket
from ..inference.checks import Diagnostics
from ..inference.first_stage import sieve_stage
from ..inference.size_choice import even_grid
from ..moments.gram import Moments, accumulate
from ..results.domain import Domain
from ..results.door import check_and_report
from ..results.sieve_fit import design_domain, sieve_facts
from ..rows.column_statistics import quantiles
from ..rows.sample import Sample
from ..solvers.shape_restrictions import Shape, read_shape, shape_rows
from ..solvers.whitening import whiten
from ._identified_set import (
    EnvelopeResult,
    IdentifiedSet,
    Limits,
    by_curvature,
    envelope_points,
    panel_table,
    several,
)

GRID = 100
MOST_FUNCTIONS = 500


@entry_point
def misspecification_bounds(
    model: Model,
    data: Data | None = None,
    *,
    violation: float | Sequence[float],
    value_range: tuple[float | None, float | None] | None = None,
    curvature: float | Sequence[float] | None = None,
    shape: Shape = None,
    restrictions: Callable[..., Iterable[tuple[Any, Any, Any]]] | None = None,
    points: Any = None,
    basis: Basis = BSpline(),
    instrument_basis: Basis | None = None,
    weights: str | None = None,
    cluster: Cluster = None,
) -> EnvelopeResult:
    """Bound g over all functions with |E[y − g(x) | w]| ≤ b that meet the restrictions.

    The envelopes are estimates: they carry no sampling uncertainty.

    Parameters
    ----------
    model, data, weights
        As for `sieve_iv`. Controls enter the first stage linearly, and are held at their means.
    violation : float or sequence
        b, in the outcome's units. Each violation and curvature make a panel.
    value_range : (low, high), optional
        Limits on g; either may be None.
    curvature : float or sequence, optional
        A limit on |g″|, in each regressor.
    shape : optional
        As for `sieve_iv`.
    restrictions : callable, optional
        Any other linear ones. It is given ``g(points, deriv=0, wrt=None)``, whose results can be
        added, scaled and averaged over axis 0, and returns triples ``(expression, low, high)``:
        ``lambda g: [(g(6.0) - g(5.0), None, 0.0)]``.
    points : array or frame, optional
        By default, 100 points across the data's range.
    basis, instrument_basis : optional
        Splines without ``segments`` get seven and three.
    cluster : str or a list of two, optional
        Selects the same rows as a clustered fit; the envelopes have no standard errors.

    Returns
    -------
    EnvelopeResult

    References
    ----------
    Deaner (2019), §3.1 and §4.2.

    Examples
    --------
    >>> data = fi.simulate.benchmark(50_000, rng=0).data  # g(0.4) is about 1
    >>> found = fi.misspecification_bounds(
    ...     "y ~ [x ~ w]", data, violation=0.1, curvature=20, points=[0.4]
    ... )
    >>> bool(found.table.lower[0] < 1 < found.table.upper[0])
    True
    """
    curvatures = [None] if curvature is None else several("curvature", curvature)
    panels = tuple(product(several("violation", violation), curvatures))
    shapes, sample = read_shape(shape), read_sample(model, data, weights, cluster)
    require_bracket(sample)
    regressors = place_side(sample, regressor_families(sample, basis), [7])[0]
    instruments = place_side(sample, instrument_families(sample, instrument_basis, BSpline()), [3])[
        0
    ]
    if regressors.size > MOST_FUNCTIONS:
        raise FastIVError(
            f"The basis has {regressors.size:,} functions; for bounds the limit is "
            f"{MOST_FUNCTIONS}."
        )
    controls = linear_terms(sample, sample.layout.controls)
    check_rows(sample, instruments.size + controls.size)
    domain = design_domain(sample, regressors)
    columns = envelope_points(domain, points)
    moments = accumulate(sample, Sieve(regressors, instruments, controls, centred_outcome(sample)))

    grid, fixed = even_grid(regressors, GRID), []
    if value_range is not None:
        if not isinstance(value_range, tuple | list) or len(value_range) != 2:
            raise FastIVError("value_range must be a pair (low, high).")
        fixed.append(_limits("value_range", regressors, regressors.matrix(grid), *value_range))
    if shapes:
        fixed.append(_limits("shape", regressors, shape_rows(regressors, shapes, 128), 0, None))
    if restrictions is not None:
        if not callable(restrictions):
            raise FastIVError("restrictions must be a function that returns triples.")
        given = restrictions(partial(_rows, domain, regressors))
        fixed += [_limits("restrictions", regressors, *triple) for triple in given]
    bending = [regressors.matrix(grid, 2, name) for name in domain.names if curvature is not None]
    scale = float(np.sqrt(moments.gram[-1, -1])) or 1.0
    first_stage, reduced_form = _conditional_means(sample, moments)
    allowed = IdentifiedSet(
        regressors,
        moments.sieve.outcome.shift,
        scale,
        first_stage,
        reduced_form / scale,
        tuple(fixed),
        np.vstack([np.empty((0, regressors.size)), *bending]),
    )

    table = panel_table(allowed, regressors.matrix(columns), panels, partial(domain.frame, columns))
    smallest, empty = by_curvature(allowed, panels), bool(table["lower"].isna().any())
    notes = ["The envelopes are estimates, and carry no sampling uncertainty."]
    notes += [
        "The set is empty where the violation is below the smallest that the data allow."
    ] * empty
    if np.isinf(table[["lower", "upper"]].to_numpy()).any():
        notes.append("Some bounds are infinite. Add value_range, curvature or shape to limit them.")
    about = check_and_report(
        "Bounds under misspecification",
        sample,
        Diagnostics(moments.sieve.left.size, sieve_stage(sample, moments)),
        *sieve_facts(moments.sieve),
        ("Violation", ", ".join(f"{b:g}" for b in dict.fromkeys(b for b, _ in panels))),
        ("Smallest allowed", ", ".join(f"{b:.3g}" for b in np.atleast_1d(smallest))),
        ("Value range", "" if value_range is None else "{} to {}".format(*value_range)),
        ("Curvature", ", ".join(f"{c:g}" for c in curvatures if c is not None)),
        ("Shape", " and ".join(shapes)),
        notes=notes,
    )
    return EnvelopeResult(
        nobs=sample.nobs,
        table=table,
        is_empty=empty,
        smallest_violation=smallest,
        _about=about,
        _allowed=allowed,
        _domain=domain,
        _panels=panels,
        _points=columns,
    )


def _rows(domain: Domain, design: Design, points: Any, deriv: int = 0, wrt: Any = None) -> Floats:
    return design.matrix(envelope_points(domain, points), *domain.derivative(deriv, wrt))


def _limits(option: str, design: Design, rows: Any, low: Any, high: Any) -> Limits:
    rows = np.atleast_2d(numbers(option, rows))
    try:
        lower = np.broadcast_to(np.asarray(-np.inf if low is None else low, float), len(rows))
        upper = np.broadcast_to(np.asarray(np.inf if high is None else high, float), len(rows))
    except (TypeError, ValueError):
        raise FastIVError(f"The limits in {option} must be numbers or None.") from None
    if rows.shape[1:] != (design.size,) or not (lower <= upper).all():
        raise FastIVError(f"{option} needs linear expressions in g, each with low ≤ high.")
    return rows, lower, upper


def _conditional_means(sample: Sample, moments: Moments) -> tuple[Floats, Floats]:
    """Series regressions of the basis and the outcome, on a grid over the central instruments."""
    sieve, gram = moments.sieve, moments.instrument_gram
    grid = even_grid(sieve.instruments, GRID)
    for axis in sieve.instruments.axes:
        if axis.values is None:
            low, high = quantiles(sample, axis.name, [0.005, 0.995])
            grid[axis.name] = low + (grid[axis.name] - axis.low) / (axis.high - axis.low) * (
                high - low
            )
    rows = sieve.instruments.matrix(grid)
    rows = np.hstack([rows, np.tile(sieve.controls.means, (len(rows), 1))])
    root = whiten(gram)
    whitened = rows @ root
    supported = np.abs(whitened @ root.T @ gram - rows).max(axis=1) < 1e-6
    if len(sieve.instruments.axes) > 1:  # a corner of the grid may lie far from any data
        leverage = (whitened**2).sum(axis=1)
        supported &= leverage <= max(sample.nobs / 30, np.median(leverage))
    if not supported.any():
        raise FastIVError("The data do not support this instrument basis; use a smaller one.")
    fitted = whitened[supported] @ root.T
    return fitted @ moments.cross[:, : sieve.regressors.size], fitted @ moments.instrument_outcome
