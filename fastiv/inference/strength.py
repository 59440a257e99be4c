"""How strong the instruments are: the classical first-stage F of each endogenous regressor."""

from collections.abc import Mapping

import numpy as np

from .._types import Floats
from ..bases.design import Design
from ..bases.families import Indicator, Legendre
from ..bases.linear_terms import INTERCEPT, linear_terms
from ..bases.placing import place
from ..moments.gram import Moments, mean_products
from ..moments.span import Span
from ..rows.sample import Sample
from ..solvers.whitening import whiten


def explained(gram: Floats, columns: Floats, target: Floats) -> tuple[float, int]:
    """The mean square of the projection of `target` on `columns`, and their rank.

    Both are combinations of the variables whose Gram matrix is `gram`.
    """
    whitener = whiten(columns.T @ gram @ columns)
    return float(np.sum((target @ gram @ columns @ whitener) ** 2)), whitener.shape[1]


def f_statistic(
    gram: Floats, target: Floats, *, instruments: Floats, exogenous: Floats, nobs: int
) -> float:
    """Of the regression of `target` on `instruments`, against that on their part `exogenous`."""
    full, rank = explained(gram, instruments, target)
    restricted, base = explained(gram, exogenous, target)
    total = float(target @ gram @ target)
    if rank == base:
        return 0.0
    unexplained = max(total - full, 1e-12 * total)
    return max(full - restricted, 0) / (rank - base) / unexplained * max(nobs - rank, 1)


def first_stage(moments: Moments, nobs: int) -> dict[str, float]:
    """From a sieve's moments, with each regressor on the scale on which its basis is placed."""
    sieve, unit = moments.sieve, np.eye(len(moments.gram))
    design = sieve.regressors
    functions, controls = np.split(unit[:, moments.right], [design.size], axis=1)
    shared = {axis.name for axis in sieve.instruments.axes}
    own = [design.lift(a.name, np.eye(a.size)) for a in design.axes if a.name in shared]
    exogenous = np.hstack([functions @ np.column_stack([design.constant, *own]), controls])
    instruments = unit[:, moments.left]
    statistics = {}
    for axis in design.axes:
        if axis.name not in shared and axis.size > 1:
            target = functions @ design.lift(axis.name, axis.line()[:, None])[:, 0]
            statistics[axis.name] = f_statistic(
                moments.metric, target, instruments=instruments, exogenous=exogenous, nobs=nobs
            )
    return statistics


def linear_first_stage(span: Span, instruments: Floats, nobs: int) -> dict[str, float]:
    """For a linear model's regressors. `instruments` are variables of the span."""
    both = np.hstack([span.exogenous, instruments])
    return {
        label: f_statistic(span.gram, target, instruments=both, exogenous=span.exogenous, nobs=nobs)
        for label, target, endogenous in zip(
            span.linear.labels, span.regressors.T, span.endogenous, strict=True
        )
        if endogenous
    }


def measure_first_stage(sample: Sample) -> dict[str, float]:
    """By a pass of its own, on a cubic in each instrument, or on a discrete one's indicators."""
    layout = sample.layout
    if not (layout.endogenous and layout.excluded):
        return {}
    shared = tuple(name for name in layout.regressors if name in layout.instruments)
    endogenous = linear_terms(sample, layout.endogenous)
    linear = INTERCEPT + linear_terms(sample, shared + layout.controls) + endogenous
    design = linear.design
    for name in layout.excluded:
        family = Legendre(4) if sample.few_values(name) is None else Indicator()
        design += Design.of((place(sample, name, family),))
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
    return linear_first_stage(span, instruments, sample.nobs)


def describe_first_stage(statistics: Mapping[str, float]) -> str:
    listed = ", ".join(f"{value:,.1f} ({name})" for name, value in statistics.items())
    return listed and f"{listed}; classical"
