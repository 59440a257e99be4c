"""`control_function`'s first stage, x = m(w, c) + v."""

from dataclasses import replace
from functools import partial, reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ...._errors import FastIVError
from ...._types import Floats, Later
from ....bases.design import Column, Design
from ....bases.families import Basis
from ....bases.linear_terms import Linear, linear_terms
from ....bases.sieve import (
    QUANTILE_SPLINE,
    Sieve,
    centred_outcome,
    check_rows,
    instrument_families,
    is_unsized,
    place_side,
)
from ....moments.fixed_effects.effects import effects_of, residualised
from ....moments.gram import Moments, accumulate
from ....moments.score_covariance import ScoreCovariance
from ....moments.scores import start_score_covariance
from ....moments.variables import Variables
from ....rows.blocks import Block
from ....rows.levels import within_df
from ....rows.quantiles import exact_quantiles, near_quantiles
from ....rows.sample import Sample
from ....solvers.projection import project
from ._regressions import Candidate, Regression, best_regression, segment_counts, small_enough
from ._short_panels import ShortPanel

MOST_POWERED = 30  # controls whose squares and cubes are candidates
MOST_PAIRED = 9  # controls and instruments, beyond which their products are not
Product = tuple[Column, ...]


class Residuals(NamedTuple):
    """The first stage's fit, and the sample with its residuals."""

    sample: Sample  # with the residuals among its columns
    names: tuple[str, ...]  # one for each endogenous regressor
    first: Regression
    controls: Linear  # those that are not redundant
    products: tuple[str, ...]  # further columns of the correction, in a short panel


def first_stage(
    sample: Sample,
    basis: Basis | None,
    *,
    exact_knots: bool,
    linear_controls: bool,
    for_short_panels: bool,
) -> Residuals:
    """Regress each endogenous regressor on the instruments, and add its residual to the rows.

    Without `linear_controls`, the controls' powers and products may enter too. With
    `for_short_panels`, a short panel gets the further corrections of `ShortPanel`.
    """
    layout, families = sample.layout, instrument_families(sample, basis, QUANTILE_SPLINE)
    counts = segment_counts(sample) if any(map(is_unsized, families.values())) else [1]
    find_knots = exact_quantiles if exact_knots else near_quantiles
    sides = place_side(sample, families, counts, find_knots=find_knots)
    controls = linear_terms(sample, layout.controls)
    check_rows(sample, sides[0].size + controls.size)
    sides = sides[: small_enough(sample, [side.size + controls.size for side in sides])]
    targets = Design.of(*(Column(name, sample.mean(name)) for name in layout.endogenous))
    measure = partial(_Stage.of, sample, sides[-1], targets, linear_controls)
    stage = measure(controls)
    if stage.controls.used != controls.used:  # a redundant control has no products
        stage = measure(stage.controls)

    first = best_regression(sample, (stage.candidate(side, []) for side in sides))
    if products := _chosen(sample, stage, first):
        sample = sample.extended(partial(_with_products, products))
        first = best_regression(sample, [stage.candidate(first.basis, products)])

    names = tuple(f" residual of {name}" for name in layout.endogenous)
    design, signed = first.design + targets, np.vstack([-first.coefficients, np.eye(len(names))])
    residuals, short = Variables(design, signed), None
    if layout.absorbed:
        effects = effects_of(sample, design)
        residuals = replace(residuals, effects=effects.of(design, signed))
        fit_effects = effects.of(first.design, first.coefficients)
        short = ShortPanel.of(sample, names, residuals.effects, fit_effects)
    short = short if for_short_panels else None
    augmented = sample.with_expanded(names, partial(_with_residuals, residuals, names, short))
    for name, x in zip(names, layout.endogenous, strict=True):
        if np.ptp(augmented.range(name)) < 1e-7 * np.ptp(sample.range(x)):
            raise FastIVError(
                f"The instruments fit {x!r} exactly, so it is exogenous; use smooth_iv with "
                f"'[{x} ~ {x}]'."
            )
    return Residuals(augmented, names, first, stage.controls, short.names if short else ())


class _Stage(NamedTuple):
    """The moments of one pass, which hold those of every first stage that may be tried."""

    moments: Moments  # of [the finest basis, the products, the targets, the controls, the outcome]
    between: Floats | None  # as for `Candidate`
    products: list[Product]

    @classmethod
    def of(
        cls, sample: Sample, finest: Design, targets: Design, is_linear: bool, controls: Linear
    ) -> "_Stage":
        products = [] if is_linear else _candidates(sample, controls)
        extended = sample.extended(partial(_with_products, products))
        sieve = Sieve(_design(products) + targets, finest, controls, centred_outcome(sample))
        if not sample.clusters:
            return cls(accumulate(extended, sieve), None, products)
        sums = None if sample.layout.absorbed else _start_cluster_sums(extended, sieve)
        moments = accumulate(extended, sieve)
        if sums is None or moments.sieve.controls is not controls:
            sums = _start_cluster_sums(extended, moments.sieve)
        return cls(moments, sums().signed() * sample.effective_rows, products)

    @property
    def controls(self) -> Linear:
        return self.moments.sieve.controls

    def candidate(self, basis: Design, products: list[Product]) -> Candidate:
        """Return the regression on [basis, controls, these products]."""
        sieve, gram, between = self.moments.sieve, self.moments.gram, self.between
        ends = np.cumsum([sieve.instruments.size, sieve.regressors.size])
        finest, others, controls = np.split(np.eye(len(gram))[:, :-1], ends, axis=1)
        own = others[:, [self.products.index(product) for product in products]]
        targets = others[:, len(self.products) :]
        columns = np.hstack([finest @ sieve.instruments.refine(basis), controls, own, targets])
        return Candidate(
            basis=basis,
            design=basis + self.controls.design + _design(products),
            joint=lambda: columns.T @ gram @ columns,
            between=None if between is None else lambda: columns.T @ between @ columns,
        )


def _start_cluster_sums(sample: Sample, sieve: Sieve) -> Later[ScoreCovariance]:
    def ones(block: Block) -> tuple[Block, list[Floats]]:
        return block, [np.ones(len(block))]

    return start_score_covariance(
        sample, [residualised(sample, sieve.whole)], ones, None, joint=True
    )


def _with_residuals(
    residuals: Variables, names: tuple[str, ...], short: ShortPanel | None, block: Block
) -> Block:
    columns = np.ascontiguousarray(residuals(block).T)
    block = block.with_columns(dict(zip(names, columns, strict=True)))
    return short.with_products(block) if short else block


def _candidates(sample: Sample, controls: Linear) -> list[Product]:
    """List the numeric controls' squares, cubes, and products with one another and the instruments.

    That y is linear in a control does not make x so.
    """

    def numeric(names: tuple[str, ...]) -> list[Column]:
        plain = (n for n in names if n not in sample.layout.levels and not sample.is_constant(n))
        return [Column(n, sample.mean(n), 1 / float(np.ptp(sample.range(n)))) for n in plain]

    own, instruments = numeric(controls.used), numeric(sample.layout.instruments)
    products = [(column,) * power for column in own[:MOST_POWERED] for power in (2, 3)]
    if len(own) + len(instruments) <= MOST_PAIRED:
        products += [pair for pair in combinations(own + instruments, 2) if pair[0] in own]
    return products


def _label(product: Product) -> str:
    return " product of " + " ".join(str(column.name) for column in product)


def _design(products: list[Product]) -> Design:
    return Design.of(*(Column(_label(product)) for product in products))


def _with_products(products: list[Product], block: Block) -> Block:
    factors = {factor for product in products for factor in product}
    scaled = {f: (block[str(f.name)] - f.shift) * f.scale for f in factors}
    return block.with_columns(
        {_label(p): reduce(np.multiply, [scaled[f] for f in p]) for p in products}
    )


def _chosen(sample: Sample, stage: _Stage, first: Regression) -> list[Product]:
    """Choose products by forward selection, under Schwarz's criterion plus a search cost."""
    design, candidates = first.design, stage.products
    if not candidates:
        return []
    gram = stage.candidate(first.basis, candidates).joint()
    given, rest = np.split(np.eye(len(gram)), [design.size], axis=1)
    rest = rest - project(gram, rest, given)
    residual_gram, count = rest.T @ gram @ rest, len(candidates)
    floors = 1e-9 * np.diag(gram)[design.size :] + 1e-300
    threshold = np.log(sample.nobs) + 2 * np.log(count)
    chosen: list[Product] = []
    rows = within_df(sample)
    while (df := rows - design.size - len(chosen)) > rows / 2:
        variances = np.where(np.diag(residual_gram) > floors, np.diag(residual_gram), np.inf)
        squared_products = residual_gram[:count, count:] ** 2
        partial_r2 = np.max(squared_products / variances[count:], axis=1) / variances[:count]
        best = int(np.argmax(partial_r2))
        if df * partial_r2[best] < threshold:
            break
        chosen.append(candidates[best])
        pivot = residual_gram[best]
        residual_gram = residual_gram - np.outer(pivot, pivot) / pivot[best]
    return chosen
