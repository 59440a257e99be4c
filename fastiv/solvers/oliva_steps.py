"""The two steps of Escanciano and Li (2020), on moments. Shared by the estimator and its test."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._checks import positive
from .._errors import FastIVError, IdentificationError
from .._types import Floats
from ..bases.design import Design
from ..bases.families import Basis, BSpline, Family
from ..bases.linear_terms import INTERCEPT, linear_terms
from ..bases.sieve import (
    QUANTILE_SPLINE,
    Sieve,
    centred_outcome,
    check_rows,
    instrument_families,
    place_side,
    regressor_families,
)
from ..moments.gram import accumulate, mean_products
from ..moments.span import Span
from ..rows.blocks import Block, row_values
from ..rows.sample import Sample
from .projection import orthonormal
from .two_stage import SINGULAR

Importance = str | Callable[..., Any] | None


@dataclass(frozen=True, eq=False)
class Side:
    """The instruments' or the regressors' bases, by number of segments."""

    designs: dict[int, Design]
    finest: Design
    columns: Floats  # the finest design's, as variables
    controls: Floats

    @property
    def exogenous(self) -> Floats:
        return np.column_stack([self.columns @ self.finest.constant, self.controls])

    def orthonormal(self, gram: Floats, segments: int) -> Floats:
        functions = self.columns @ self.finest.refine(self.designs[segments])
        return orthonormal(gram, np.hstack([functions, self.controls]))


@dataclass(frozen=True, eq=False)
class TwoStep:
    span: Span
    left: Side
    right: Side
    sizes: tuple[int, int]  # segments for the instruments and for the regressors
    penalty: float
    instrument: Floats  # h, a variable for each regressor
    coefficients: Floats

    @property
    def instrument_functions(self) -> Floats:
        """The basis that h was sought in, as variables."""
        return self.left.orthonormal(self.span.gram, self.sizes[0])

    def curve(self) -> Floats:
        """ĝ of (26), with the two sizes swapped."""
        gram, outcome = self.span.gram, self.span.outcome[:, None]
        bases = (
            self.right.orthonormal(gram, self.sizes[0]),
            self.left.orthonormal(gram, self.sizes[1]),
        )
        path = _tikhonov(
            gram, *bases, self.right.exogenous, gram @ outcome, np.array([self.penalty])
        )
        return path[0][0, :, 0]


def _tikhonov(
    gram: Floats, own: Floats, other: Floats, exogenous: Floats, moments: Floats, penalties: Floats
) -> tuple[Floats, Floats]:
    """For each penalty λ, the f in `own` that minimises ‖E[f − target | other]‖² + λ‖f‖².

    The targets are known by their `moments` with the design. The part of f in the exogenous
    variables is not shrunk, so that the result does not depend on their origins.
    """
    base = orthonormal(gram, exogenous)
    known = base @ (base.T @ moments)
    u, values, vt = np.linalg.svd(own.T @ gram @ other, full_matrices=False)
    values = np.where(values > SINGULAR, values, 0)
    filters = values / np.maximum(values**2 + penalties[:, None], 1e-300)
    pulls = vt @ (other.T @ (moments - gram @ known))
    return known + (own @ u) @ (filters[:, :, None] * pulls), values


def _resizable(family: Family) -> bool:
    return isinstance(family, BSpline) and isinstance(family.knots, str)


def _given_segments(families: Mapping[str, Family]) -> int | None:
    counts = {f.segments for f in families.values() if isinstance(f, BSpline) and _resizable(f)}
    if len(counts) > 1:
        raise FastIVError("For oliva, the splines on one side need the same number of segments.")
    return next(iter(counts), None)


def _size_grid(nobs: int, left: int | None, right: int | None) -> list[tuple[int, int]]:
    """Around the paper's 6 and 12 functions at n = 1,000, and growing as n^(1/5).

    The criterion favours the estimate nearest to least squares, so a wider grid adds bias.
    """
    if left or right:
        return [(left or max((right or 0) // 3, 1), right or 3 * (left or 0))]
    if nobs < 60:
        return [(1, 2)]
    factor = int(np.clip(round((nobs / 1000) ** 0.2), 1, 6))
    return [(factor * j, factor * k) for j, k in ((3, 9), (3, 12))]


def _place(
    sample: Sample, families: Mapping[str, Family], counts: list[int], combine: str
) -> dict[int, Design]:
    opened = {
        n: replace(f, segments=None) if isinstance(f, BSpline) and _resizable(f) else f
        for n, f in families.items()
    }
    return dict(zip(counts, place_side(sample, opened, counts, combine), strict=True))


def _line(design: Design, offset: float, scale: float) -> Floats | None:
    """The coefficients of the variable itself, if the design is one plain spline."""
    axis = design.axes[0]
    if (
        len(design.axes) > 1
        or not isinstance(axis.family, BSpline)
        or axis.transform
        or axis.width < 2
    ):
        return None
    return axis.represent(axis.nodes * scale - offset)[:, None]


class _Measured(NamedTuple):
    span: Span
    # As variables of the span:
    left: Floats
    right: Floats
    controls: Floats


def _measure(sample: Sample, left: Design, right: Design) -> _Measured:
    """One pass for both bases and the linear terms."""
    layout = sample.layout
    x, w = linear_terms(sample, layout.regressors), linear_terms(sample, layout.instruments)
    lines = [_line(d, v.offsets[0], v.scales[0]) for d, v in ((left, w), (right, x))]
    inside = lines[0] is not None and lines[1] is not None
    sides = (left, right) if inside else (left + w.design, right + x.design)
    controls = linear_terms(sample, layout.controls)
    moments = accumulate(sample, Sieve(sides[1], sides[0], controls, centred_outcome(sample)))
    sieve = moments.sieve
    ends = np.cumsum([left.size, sides[0].size - left.size, right.size, sides[1].size - right.size])
    q, w_own, p, x_own, c, y = np.split(np.eye(len(moments.gram)), [*ends, -1], axis=1)
    if lines[0] is not None and lines[1] is not None:
        w_own, x_own = q @ lines[0], p @ lines[1]
    linear = INTERCEPT + x + sieve.controls
    endogenous = np.array([label in x.labels and label not in w.labels for label in linear.labels])
    regressors = np.column_stack([p @ right.constant, x_own, c])
    span = Span(sieve.whole, moments.gram, linear, regressors, w_own, y[:, 0], endogenous)
    return _Measured(span, q, p, c)


def importance_weights(importance: Importance, names: tuple[str, ...], block: Block) -> Floats:
    values = row_values("importance", importance, names, block)
    if (values < 0).any():
        raise FastIVError("importance must not be negative.")
    return values


def two_step(
    sample: Sample,
    basis: Basis | None = None,
    instrument_basis: Basis | None = None,
    penalty: float | None = None,
    importance: Importance = None,
) -> TwoStep:
    """(24), with whatever tuning is left open chosen by the criterion (25)."""
    nobs = sample.nobs
    penalties = np.logspace(-4, -1, 25) * min(1, 1000 / nobs) ** 0.75
    if penalty is not None:
        penalties = np.array([positive("penalty", penalty, or_zero=True)])
    w_families = instrument_families(sample, instrument_basis, QUANTILE_SPLINE)
    x_families = regressor_families(sample, basis, QUANTILE_SPLINE)
    given = _given_segments(w_families), _given_segments(x_families)
    # Two regressors get a tensor, on the smaller grid, when there are rows enough for it.
    tensor = len(x_families) == 2 and nobs >= 1000
    grid = _size_grid(min(nobs, 1000), *given)[:1] if tensor else _size_grid(nobs, *given)
    counts = sorted({count for pair in grid for count in pair})
    counts.append(math.lcm(*counts))
    lefts = _place(sample, w_families, counts, "additive")
    rights = _place(sample, x_families, counts, "tensor" if tensor else "additive")
    finest = lefts[counts[-1]], rights[counts[-1]]
    measured = _measure(sample, *finest)
    span, controls = measured.span, measured.controls
    left = Side(lefts, finest[0], measured.left, controls)
    right = Side(rights, finest[1], measured.right, controls)
    largest = max(grid[-1])
    check_rows(sample, max(lefts[largest].size, rights[largest].size) + controls.shape[1])

    gram, x, y = span.gram, span.regressors, span.outcome
    targets = gram @ x
    if importance is not None:
        weighted = sample.reweighed(
            partial(importance_weights, importance, sample.layout.regressors)
        )
        targets = mean_products(weighted, span.design, span.linear.design)
    both = np.column_stack([x, y])
    moments, squares = gram @ both, span.products(both, both)
    norms = np.sqrt(np.diag(squares)[:-1])
    own = {j: left.orthonormal(gram, j) for j in {pair[0] for pair in grid}}
    other = {k: right.orthonormal(gram, k) for k in {pair[1] for pair in grid}}
    fits = []
    for j, k in grid:
        path, values = _tikhonov(gram, own[j], other[k], left.exogenous, targets, penalties)
        products = path.swapaxes(1, 2) @ moments
        scaled = np.linalg.svd(products[0, :, :-1] / norms / norms[:, None], compute_uv=False)
        if np.count_nonzero(values) < len(norms) or scaled[-1] <= 1e-10 * scaled[0]:
            continue
        slopes = np.linalg.solve(products[:, :, :-1], products[:, :, -1:])[:, :, 0]
        signed = np.column_stack([-slopes, np.ones(len(slopes))])
        # The trace in (25) is the same for every tuning, which leaves the mean squared residual.
        scores = np.einsum("li,ij,lj->l", signed, squares, signed)
        best = int(np.argmin(scores))
        fit = TwoStep(span, left, right, (j, k), float(penalties[best]), path[best], slopes[best])
        fits.append((scores[best], fit))
    if not fits:
        raise IdentificationError(
            "The instruments do not determine the slopes of "
            f"{', '.join(sample.layout.regressors)}: "
            "they have too few values, or the regressors and controls are collinear."
        )
    return min(fits, key=lambda fit: fit[0])[1]
