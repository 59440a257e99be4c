"""Bounds on g when the instruments may be slightly invalid."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from .._checks import fraction, several
from .._config import entry_point
from .._errors import FastIVError
from .._types import Cluster, Data, PanelColumns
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
from ..diagnostics.checks import Diagnostics
from ..diagnostics.first_stage import sieve_stage
from ..formulas.reading import Model, read_curve, require_bracket
from ..inference.size_choice import even_grid
from ..moments.gram import accumulate
from ..moments.scores import covariance_label
from ..results.reporting import check_and_report
from ..results.sieve_fit import design_domain, sieve_facts
from ..rows.sample import Sample
from ..solvers.shape_restrictions import Shape, describe_shapes, read_shape
from ._conditional_means import GRID, ConditionalMeans
from ._identified_set import (
    EnvelopeResult,
    IdentifiedSet,
    ReducedForm,
    Sets,
    by_curvature,
    envelope_points,
    panel_table,
)
from ._restrictions import fixed_limits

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
    level: float | None = None,
    basis: Basis = BSpline(),
    instrument_basis: Basis | None = None,
    weights: str | None = None,
    cluster: Cluster = None,
    panel: PanelColumns = None,
) -> EnvelopeResult:
    """Bound g over all functions with |E[y − g(x) | w]| ≤ b that meet the restrictions.

    This is a sensitivity analysis for the exclusion restriction, which may fail by up to b. The
    envelopes are estimates, and carry no sampling uncertainty; `level` adds a confidence band.

    Parameters
    ----------
    model, data, weights, cluster, panel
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
        More linear restrictions. It is given ``g(points, deriv=0, wrt=None)``, whose results can be
        added, scaled and averaged over axis 0, and returns triples ``(expression, low, high)``:
        ``lambda g: [(g(6.0) - g(5.0), None, 0.0)]``.
    points : array or frame, optional
        Where to bound g. By default across the data's range: 100 points for one regressor.
    level : float, optional
        Adds ``ci_lower`` and ``ci_upper``, which hold the whole identified set with at least this
        probability.
    basis, instrument_basis : optional
        The bases for g and for the first stage, by default cubic splines. Without ``segments``, the
        first has seven and the second three.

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
    confidence = None if level is None else fraction("level", level)
    sample = read_curve(model, data, weights, cluster, panel)
    require_bracket(sample)
    shapes = read_shape(shape, sample.layout)
    sieve = _place(sample, basis, instrument_basis)
    regressors, domain = sieve.regressors, design_domain(sample, sieve.regressors)
    columns = envelope_points(domain, points)
    moments = accumulate(sample, sieve)

    means, grid = ConditionalMeans.of(sample, moments), even_grid(regressors, GRID)
    second = [regressors.matrix(grid, 2, name) for name in domain.names if curvature is not None]
    scale = float(np.sqrt(moments.gram[-1, -1])) or 1.0
    allowed = IdentifiedSet(
        design=regressors,
        level=sieve.outcome.shift,
        scale=scale,
        first_stage=means.first_stage,
        reduced_form=means.reduced_form / scale,
        fixed=fixed_limits(domain, regressors, value_range, shapes, restrictions),
        second_derivatives=np.vstack([np.empty((0, regressors.size)), *second]),
    )
    confidence_set = (
        None if confidence is None else allowed.widened(means.margins(sample, confidence))
    )
    sets = Sets(allowed, confidence_set)
    table = panel_table(sets, regressors.matrix(columns), panels, partial(domain.frame, columns))

    smallest, is_empty = by_curvature(allowed, panels), bool(table["lower"].isna().any())
    beyond_noise = smallest
    if is_empty:
        widened = confidence_set or allowed.widened(means.margins(sample, 0.95))
        beyond_noise = by_curvature(widened, panels)
    is_rejected = is_empty and bool(min(b for b, _ in panels) < np.max(beyond_noise))
    checks_basis = confidence is not None and curvature is not None
    warnings = (_coarse_basis(regressors, table, panels),) if checks_basis else ()
    about = check_and_report(
        "Bounds under misspecification",
        sample,
        Diagnostics(
            moments.sieve.all_instruments.size, sieve_stage(sample, moments), warnings=warnings
        ),
        *sieve_facts(moments.sieve),
        ("Violation", ", ".join(f"{b:g}" for b in dict.fromkeys(b for b, _ in panels))),
        ("Smallest allowed", _listed(smallest)),
        ("Beyond noise", _listed(beyond_noise) if is_empty else ""),
        ("Value range", "" if value_range is None else "{} to {}".format(*value_range)),
        ("Curvature", ", ".join(f"{c:g}" for c in curvatures if c is not None)),
        ("Shape", describe_shapes(shapes, sample.layout)),
        ("Limits", f"{confidence:.4g}, {covariance_label(sample)}" if confidence else ""),
        notes=_notes(table, is_empty, is_rejected),
    )
    return EnvelopeResult(
        nobs=sample.nobs,
        table=table,
        is_empty=is_empty,
        is_rejected=is_rejected,
        smallest_violation=smallest,
        _about=about,
        _sets=sets,
        _domain=domain,
        _panels=panels,
        _points=columns,
        _reduced_form=_reduced_form(sample, means),
    )


def _reduced_form(sample: Sample, means: ConditionalMeans) -> ReducedForm | None:
    if means.points is None:
        return None
    sieve = means.moments.sieve
    domain = design_domain(sample, sieve.instruments)
    return ReducedForm(domain, means.points, means.reduced_form + sieve.outcome.shift)


def _place(sample: Sample, basis: Basis, instrument_basis: Basis | None) -> Sieve:
    (regressors,) = place_side(sample, regressor_families(sample, basis), [7])
    families = instrument_families(sample, instrument_basis, BSpline())
    (instruments,) = place_side(sample, families, [3])
    if regressors.size > MOST_FUNCTIONS:
        raise FastIVError(
            f"The basis has {regressors.size:,} functions; for bounds the limit is "
            f"{MOST_FUNCTIONS}."
        )
    controls = linear_terms(sample, sample.layout.controls)
    check_rows(sample, instruments.size + controls.size)
    return Sieve(regressors, instruments, controls, centred_outcome(sample))


def _coarse_basis(design: Design, table: pd.DataFrame, panels: Any) -> str | None:
    """Return a warning if the spline's approximation error exceeds the band's half-width.

    For a g of the stated curvature and segments of length h, that error is about
    curvature × h² / 32.
    """
    lengths = [(a.high - a.low) / a.segments for a in design.axes if a.values is None and a.step]
    halves = (table["ci_upper"] - table["ci_lower"]).to_numpy().reshape(len(panels), -1) / 2
    for (_, curvature), half in zip(panels, halves, strict=True):
        error = curvature * max(lengths, default=0) ** 2 / 32
        if (half < error).any():
            return (
                f"The basis can miss a g with the curvature {curvature:g} by about {error:.2g}, "
                "which is more than the limits allow for. Give a basis with more segments."
            )
    return None


def _listed(violations: Any) -> str:
    return ", ".join(f"{b:.3g}" for b in np.atleast_1d(violations))


def _notes(table: pd.DataFrame, is_empty: bool, is_rejected: bool) -> list[str]:
    notes = []
    if "ci_lower" not in table:
        notes.append(
            "The envelopes are estimates, and carry no sampling uncertainty. Give a level for "
            "confidence limits."
        )
    if is_rejected:
        notes.append(
            "The set is empty where the violation is below the smallest that the data allow. "
            "Below the figure beyond noise, the data reject it."
        )
    elif is_empty:
        notes.append(
            "The estimated set is empty where the violation is below the smallest allowed. That "
            "can be put down to sampling noise, and is no evidence against the assumptions."
        )
    if np.isinf(table[["lower", "upper"]].to_numpy()).any():
        notes.append("Some bounds are infinite. Add value_range, curvature or shape to limit them.")
    return notes
