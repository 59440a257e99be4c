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
    """The bases for the instruments, or those for the regressors, by number of segments."""

    designs: dict[int, Design]
    finest: Design
    columns: Floats  # the finest design's columns, as variables of the span
    controls: Floats

    @property
    def exogenous(self) -> Floats:
        return np.column_stack([self.columns @ self.finest.constant, self.controls])

    def orthonormal(self, gram: Floats, segments: int) -> Floats:
        functions = self.columns @ self.finest.refine(self.designs[segments])
        return orthonormal(gram, np.hstack([functions, self.controls]))


@dataclass(frozen=True, eq=False)
class TwoStep:
    """The two-step IV fit, with the instruments' and the regressors' bases."""

    span: Span
    instrument_side: Side
    regressor_side: Side
    sizes: tuple[int, int]  # segments for the instruments and for the regressors
    penalty: float
    instrument: Floats  # h, a variable for each regressor
    coefficients: Floats
    nobs: int

    @property
    def instrument_functions(self) -> Floats:
        """Return the orthonormal basis in which h was estimated, as variables of the span."""
        return self.instrument_side.orthonormal(self.span.gram, self.sizes[0])

    def curve(self, penalties: Floats) -> tuple[Floats, float]:
        """Estimate g by equation (26), with the two bases' sizes swapped. Return it, and its λ.

        Among several λ, generalised cross-validation chooses (§3.4). The fit's trace is a sum over
        the bases' canonical correlations s: one for each exogenous variable, whose s is one, and
        s² / (s² + λ) for the others.
        """
        gram, outcome = self.span.gram, self.span.outcome[:, None]
        bases = (
            self.regressor_side.orthonormal(gram, self.sizes[0]),
            self.instrument_side.orthonormal(gram, self.sizes[1]),
        )
        exogenous = self.regressor_side.exogenous
        path, correlations = _tikhonov(gram, *bases, exogenous, gram @ outcome, penalties)
        squares, count = correlations[exogenous.shape[1] :] ** 2, exogenous.shape[1]
        traces = count + np.sum(squares / np.maximum(squares + penalties[:, None], 1e-300), axis=1)
        residuals = outcome.T - path[:, :, 0]
        scores = np.sum(residuals @ gram * residuals, axis=1) / (1 - traces / self.nobs) ** 2
        best = int(np.argmin(scores))
        return path[best, :, 0], float(penalties[best])


def _tikhonov(
    gram: Floats,
    basis: Floats,
    other: Floats,
    exogenous: Floats,
    moments: Floats,
    penalties: Floats,
) -> tuple[Floats, Floats]:
    """For each penalty λ, find the f in `basis` that minimises ‖E[f − target | other]‖² + λ‖f‖².

    Both bases are orthonormal, and the targets are given by their `moments` with the design. The
    part of f in the exogenous variables is not shrunk, so that the result does not depend on their
    origins. Returns the solutions, with shape (penalty, design column, target), and the canonical
    correlations between the two bases.
    """
    base = orthonormal(gram, exogenous)
    unpenalised = base @ (base.T @ moments)
    u, values, vt = np.linalg.svd(basis.T @ gram @ other, full_matrices=False)
    values = np.where(values > SINGULAR, values, 0)
    filters = values / np.maximum(values**2 + penalties[:, None], 1e-300)
    rotated = vt @ (other.T @ (moments - gram @ unpenalised))
    return unpenalised + (basis @ u) @ (filters[:, :, None] * rotated), values


def _resizable(family: Family) -> bool:
    return isinstance(family, BSpline) and isinstance(family.knots, str)


def _given_segments(families: Mapping[str, Family]) -> int | None:
    counts = {f.segments for f in families.values() if isinstance(f, BSpline) and _resizable(f)}
    if len(counts) > 1:
        raise FastIVError("For oliva, the splines on one side need the same number of segments.")
    return next(iter(counts), None)


def penalty_grid(nobs: int) -> Floats:
    return np.logspace(-4, -1, 25) * min(1, 1000 / nobs) ** 0.75


def _size_grid(nobs: int, w_segments: int | None, x_segments: int | None) -> list[tuple[int, int]]:
    """Return the candidate numbers of segments, as pairs (instruments, regressors).

    They lie around the paper's 6 and 12 functions at n = 1,000, and grow as n^(1/5). The criterion
    favours the estimate nearest to least squares, so a wider grid adds bias.
    """
    if w_segments or x_segments:
        return [(w_segments or max((x_segments or 0) // 3, 1), x_segments or 3 * (w_segments or 0))]
    if nobs < 60:
        return [(1, 2)]
    factor = int(np.clip(round((nobs / 1000) ** 0.2), 1, 6))
    return [(factor * j, factor * k) for j, k in ((3, 9), (3, 12))]


def _place(
    sample: Sample, families: Mapping[str, Family], counts: list[int], combine: str
) -> dict[int, Design]:
    unsized = {
        n: replace(f, segments=None) if isinstance(f, BSpline) and _resizable(f) else f
        for n, f in families.items()
    }
    return dict(zip(counts, place_side(sample, unsized, counts, combine), strict=True))


def _line(design: Design, offset: float, scale: float) -> Floats | None:
    """Return the coefficients that reproduce the variable itself, or None unless the design is one
    plain spline."""
    axis = design.axes[0]
    holds_lines = isinstance(axis.family, BSpline) and not axis.transform and axis.width > 1
    if len(design.axes) > 1 or not holds_lines:
        return None
    return axis.represent(axis.nodes * scale - offset)[:, None]


class _Measured(NamedTuple):
    span: Span
    # As variables of the span:
    instrument_basis: Floats
    regressor_basis: Floats
    controls: Floats


def _measure(sample: Sample, w_basis: Design, x_basis: Design) -> _Measured:
    """Accumulate the moments of both bases and of the linear terms in one pass."""
    layout = sample.layout
    x, w = linear_terms(sample, layout.regressors), linear_terms(sample, layout.instruments)
    lines = [_line(d, v.offsets[0], v.scales[0]) for d, v in ((w_basis, w), (x_basis, x))]
    has_lines = lines[0] is not None and lines[1] is not None
    sides = (w_basis, x_basis) if has_lines else (w_basis + w.design, x_basis + x.design)
    controls = linear_terms(sample, layout.controls)
    moments = accumulate(sample, Sieve(sides[1], sides[0], controls, centred_outcome(sample)))
    sieve = moments.sieve
    first_x = sides[0].size
    ends = [w_basis.size, first_x, first_x + x_basis.size, first_x + sides[1].size, -1]
    parts = np.split(np.eye(len(moments.gram)), ends, axis=1)
    w_functions, w_linear, x_functions, x_linear, of_controls, y = parts
    if lines[0] is not None and lines[1] is not None:
        w_linear, x_linear = w_functions @ lines[0], x_functions @ lines[1]
    linear = INTERCEPT + x + sieve.controls
    endogenous = np.array([label in x.labels and label not in w.labels for label in linear.labels])
    regressors = np.column_stack([x_functions @ x_basis.constant, x_linear, of_controls])
    span = Span(sieve.whole, moments.gram, linear, regressors, w_linear, y[:, 0], endogenous)
    return _Measured(span, w_functions, x_functions, of_controls)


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
    """Compute the two-step estimate (24), choosing any tuning not given by the criterion (25).

    The first step finds an instrument h(w) with E[h | x] ≈ x, by `_tikhonov`. The second is
    instrumental variables with it: β = E[h x′]⁻¹ E[h y].
    """
    nobs = sample.nobs
    penalties = penalty_grid(nobs)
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
    w_designs = _place(sample, w_families, counts, "additive")
    x_designs = _place(sample, x_families, counts, "tensor" if tensor else "additive")
    finest = w_designs[counts[-1]], x_designs[counts[-1]]
    measured = _measure(sample, *finest)
    span, controls = measured.span, measured.controls
    w_side = Side(w_designs, finest[0], measured.instrument_basis, controls)
    x_side = Side(x_designs, finest[1], measured.regressor_basis, controls)
    largest = max(grid[-1])
    check_rows(sample, max(w_designs[largest].size, x_designs[largest].size) + controls.shape[1])

    gram, x, y = span.gram, span.regressors, span.outcome
    targets = gram @ x
    if importance is not None:
        weights = partial(importance_weights, importance, sample.layout.regressors)
        targets = mean_products(sample.reweighed(weights), span.design, span.linear.design)
    both = np.column_stack([x, y])
    moments, squares = gram @ both, span.products(both, both)
    norms = np.sqrt(np.diag(squares)[:-1])
    w_bases = {j: w_side.orthonormal(gram, j) for j in {pair[0] for pair in grid}}
    x_bases = {k: x_side.orthonormal(gram, k) for k in {pair[1] for pair in grid}}
    fits = []
    for j, k in grid:
        path, values = _tikhonov(gram, w_bases[j], x_bases[k], w_side.exogenous, targets, penalties)
        products = path.swapaxes(1, 2) @ moments
        scaled = np.linalg.svd(products[0, :, :-1] / norms / norms[:, None], compute_uv=False)
        if np.count_nonzero(values) < len(norms) or scaled[-1] <= 1e-10 * scaled[0]:
            continue
        slopes = np.linalg.solve(products[:, :, :-1], products[:, :, -1:])[:, :, 0]
        signed = np.column_stack([-slopes, np.ones(len(slopes))])
        # The trace in (25) is the same for every tuning, which leaves the mean squared residual.
        scores = np.einsum("li,ij,lj->l", signed, squares, signed)
        best = int(np.argmin(scores))
        fit = TwoStep(
            span, w_side, x_side, (j, k), float(penalties[best]), path[best], slopes[best], nobs
        )
        fits.append((scores[best], fit))
    if not fits:
        raise IdentificationError(
            "The instruments do not determine the slopes of "
            f"{', '.join(sample.layout.regressors)}: "
            "they have too few values, or the regressors and controls are collinear."
        )
    return min(fits, key=lambda fit: fit[0])[1]
