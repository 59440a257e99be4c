"""A model's first stage, as variables of one design, and its classical F."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .._products import congruent, times
from .._types import Floats
from ..bases.axis import Axis
from ..bases.design import Column, Design
from ..bases.families import BSpline, Indicator, Legendre
from ..bases.linear_terms import INTERCEPT, linear_terms
from ..bases.placing import place
from ..moments.gram import Moments, mean_products
from ..moments.span import Span
from ..rows.blocks import Layout
from ..rows.levels import within_df
from ..rows.sample import Sample
from ..solvers.oliva_steps import TwoStep
from ..solvers.projection import orthonormal, orthonormal_residuals
from ..solvers.whitening import whiten
from .linear_products import written_products

DEGREES = (1, 2, 3, 6)  # of the polynomials in each instrument that strength may be judged on
MOST_PRODUCTS = 12  # columns, of products of regressors, that get a first stage of their own


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The first stage's variables, each as a column of coefficients on one design."""

    design: Design
    gram: Floats
    exogenous: Floats
    instruments: Sequence[Floats]  # ever richer sets of functions of the excluded ones
    targets: Mapping[str, Floats]  # each endogenous regressor, or its dummies
    classical: Mapping[str, float]  # its F on all the functions that the fit has
    # Orthonormal bases that have been found, which hold for any outcome.
    _bases: dict[int | None, Floats] = field(default_factory=dict)

    @property
    def orthonormal_exogenous(self) -> Floats:
        if None not in self._bases:
            self._bases[None] = orthonormal(self.gram, self.exogenous)
        return self._bases[None]

    def orthonormal_instruments(self, k: int) -> Floats:
        """Return the k-th set of instruments, with the exogenous variables partialled out."""
        if k not in self._bases:
            exogenous = self.orthonormal_exogenous
            self._bases[k] = orthonormal_residuals(self.gram, self.instruments[k], exogenous)
        return self._bases[k]


def explained(gram: Floats, columns: Floats, targets: Floats) -> tuple[Floats, int]:
    """Return the mean squares of the targets' projections on `columns`, and the columns' rank.

    Both arguments are combinations of the variables whose Gram matrix is `gram`.
    """
    whitener = whiten(congruent(gram, columns))
    return np.sum((targets.T @ gram @ columns @ whitener) ** 2, axis=1), whitener.shape[1]


def classical_f(
    gram: Floats,
    targets: Mapping[str, Floats],
    *,
    instruments: Floats,
    exogenous: Floats,
    rows: int,
) -> dict[str, float]:
    """Return each target's classical F for the `instruments` beyond their subset `exogenous`."""
    if not targets:
        return {}
    stacked = np.column_stack(list(targets.values()))
    full, rank = explained(gram, instruments, stacked)
    restricted, base = explained(gram, exogenous, stacked)
    if rank == base:
        return dict.fromkeys(targets, 0.0)
    total = np.sum(stacked * (gram @ stacked), axis=0)
    unexplained = np.maximum(total - full, 1e-12 * total)
    ratios = np.maximum(full - restricted, 0) / (rank - base) / unexplained * max(rows - rank, 1)
    return dict(zip(targets, ratios.tolist(), strict=True))


def _f_ratios(
    gram: Floats, targets: Mapping[str, Floats], exogenous: Floats, excluded: Floats, *, rows: int
) -> dict[str, float]:
    """Return each target's classical F, given orthonormal variables."""
    stacked, count = np.concatenate(list(targets.values()), axis=1), excluded.shape[1]
    products = gram @ stacked
    total = (stacked * products).sum(axis=0)
    given, added = (((own.T @ products) ** 2).sum(axis=0) for own in (exogenous, excluded))
    unexplained = np.maximum(total - given - added, 1e-12 * total + 1e-300)
    ratios = added / max(count, 1) / unexplained * max(rows - exogenous.shape[1] - count, 1)
    return dict(zip(targets, ratios.tolist(), strict=True))


def _polynomials(axis: Axis, degree: int) -> Floats:
    """Return the coefficients of the variable and its next powers, or of a category's dummies."""
    if isinstance(axis.family, BSpline | Indicator):
        return axis.rank_polynomials(degree)[0]
    return np.eye(axis.size)[:, 1 : degree + 1]


def instrument_sets(design: Design, layout: Layout) -> list[Floats]:
    """Return ever larger sets of instrument functions, as combinations of a basis.

    They are polynomials of rising degree in each instrument, and then the whole basis.
    """
    plain = [isinstance(term, Column) for term in design.terms]
    columns = np.eye(design.size)[:, np.repeat(plain, design.term_sizes)[design.keep]]
    names = [name for name in layout.excluded if name in {axis.name for axis in design.axes}]
    axes = [axis for axis in map(design.axis, names) if axis.size > 1]
    highest = {a.name: design.lift(a.name, _polynomials(a, DEGREES[-1])) for a in axes}
    sets = {}
    for degree in DEGREES:
        own = [f if name in layout.levels else f[:, :degree] for name, f in highest.items()]
        functions = np.hstack([columns, *own])
        sets[functions.shape[1]] = functions
    if max(sets) < design.size - len(design.terms):
        sets[design.size] = np.eye(design.size)
    return list(sets.values())


def sieve_stage(sample: Sample, moments: Moments) -> FirstStage:
    """Take the first stage from a sieve's moments, with each regressor on its basis' scale."""
    sieve, layout, unit = moments.sieve, sample.layout, np.eye(len(moments.gram))
    design, basis = sieve.regressors, unit[:, : sieve.instruments.size]
    functions, controls = np.split(unit[:, moments.regressor_columns], [design.size], axis=1)
    shared = {axis.name for axis in sieve.instruments.axes}
    axes = [design.axis(name) for name in dict.fromkeys(axis.name for axis in design.axes)]
    own = [design.lift(a.name, np.eye(a.size)[:, 1:]) for a in axes if a.name in shared]
    exogenous = np.hstack([functions @ np.column_stack([design.constant, *own]), controls])
    lines, targets = {}, {}
    for axis in axes:
        if axis.name not in shared and axis.size > 1:
            lines[axis.name] = functions @ design.lift(axis.name, axis.line[:, None])
            targets[axis.name] = lines[axis.name]
            if axis.name in layout.levels:
                targets[axis.name] = functions @ design.lift(axis.name, np.eye(axis.size)[:, 1:])
    products = _endogenous_products(sample, design)
    targets |= {name: functions @ columns for name, columns in products.items()}
    classical = classical_f(
        moments.metric,
        lines,
        # An exogenous regressor may have a finer basis in g than among the instruments.
        instruments=np.hstack([unit[:, moments.instrument_columns], exogenous]),
        exogenous=exogenous,
        rows=within_df(sample),
    )
    sets = (
        [times(basis, own) for own in instrument_sets(sieve.instruments, layout)] if targets else []
    )
    if products:
        multiplied = basis @ np.column_stack(
            list(written_products(sample, sieve.instruments).values())
        )
        sets = [np.hstack([own, multiplied]) for own in sets]
    return FirstStage(moments.design, moments.metric, exogenous, sets, targets, classical)


def _endogenous_products(sample: Sample, design: Design) -> dict[str, Floats]:
    """Return, by name, the columns of a formula's endogenous products, if they are few."""
    layout, found = sample.layout, defaultdict(list)
    for factors, column in written_products(sample, design).items():
        if any(name in layout.endogenous for name, _ in factors):
            found[":".join(name for name, _ in factors)].append(column / np.abs(column).max())
    has_instruments = bool(layout.form.products_among(layout.instruments))
    if not has_instruments or sum(map(len, found.values())) > MOST_PRODUCTS:
        return {}
    return {name: np.column_stack(columns) for name, columns in found.items()}


def linear_stage(sample: Sample, span: Span, instruments: Floats) -> FirstStage:
    """Return a linear model's first stage. `instruments` are variables of the span."""
    regressors = zip(span.linear.labels, span.regressors.T, span.endogenous, strict=True)
    targets = {label: target[:, None] for label, target, endogenous in regressors if endogenous}
    classical: dict[str, float] = {}
    stage = FirstStage(span.design, span.gram, span.exogenous, [instruments], targets, classical)
    if targets:
        bases = stage.orthonormal_exogenous, stage.orthonormal_instruments(0)
        classical |= _f_ratios(span.gram, targets, *bases, rows=within_df(sample))
    return stage


def oliva_stage(sample: Sample, fit: TwoStep) -> FirstStage:
    """Return the first stage of OLIVA's linear model, on its basis of instrument functions."""
    sets = [
        fit.instrument_side.columns @ own
        for own in instrument_sets(fit.instrument_side.finest, sample.layout)
    ]
    stage = linear_stage(sample, fit.span, fit.instrument_functions)
    return replace(stage, instruments=sets, _bases={})


def measured_stage(sample: Sample) -> FirstStage:
    """Measure the first stage in a pass of its own.

    It is a regression on a cubic in each instrument, or on a discrete one's indicators.
    """
    layout = sample.layout
    shared = tuple(name for name in layout.regressors if name in layout.instruments)
    endogenous = linear_terms(sample, layout.endogenous)
    linear = INTERCEPT + linear_terms(sample, shared + layout.controls) + endogenous
    axes = [
        place(sample, name, Legendre(4) if sample.few_values(name) is None else Indicator())
        for name in layout.excluded
    ]
    basis = Design(tuple((axis,) for axis in axes), np.arange(sum(axis.size for axis in axes)))
    design = linear.design + basis
    regressors, instruments = np.split(np.eye(design.size), [linear.size], axis=1)
    span = Span(
        design=design,
        gram=mean_products(sample, design),
        linear=linear,
        regressors=regressors,
        instruments=instruments,
        outcome=np.zeros(design.size),  # the first stage has no use for it
        endogenous=np.arange(linear.size) >= linear.size - endogenous.size,
    )
    sets = [times(instruments, own) for own in instrument_sets(basis, layout)]
    return replace(linear_stage(sample, span, instruments), instruments=sets, _bases={})
