"""`control_function`'s first stage, x = m(w, c) + v, and whether that form suits the data."""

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
    is_open,
    place_side,
)
from ....moments.gram import Moments, accumulate, start_products
from ....moments.score_covariance import ScoreCovariance
from ....moments.scores import ONE, start_score_covariance
from ....rows.blocks import Block
from ....rows.quantiles import exact_quantiles, near_quantiles
from ....rows.sample import Sample
from ....solvers.projection import project
from ._regressions import Candidate, Regression, best_regression, segment_counts, small_enough

MOST_POWERED, MOST_PAIRED = 30, 9  # variables
# The residuals' size depends on the fit if that explains this share of it, and passes χ²₂ at 0.1%.
HETEROSCEDASTIC_R2, HETEROSCEDASTIC_STATISTIC = 0.005, 13.8
Product = tuple[Column, ...]


class Residuals(NamedTuple):
    sample: Sample  # with the residuals among its columns
    names: tuple[str, ...]  # one for each endogenous regressor
    first: Regression
    controls: Linear  # those that are not redundant


def first_stage(
    sample: Sample, basis: Basis | None, *, exact_knots: bool, linear_controls: bool
) -> Residuals:
    """Regress each endogenous regressor on the instruments, and add its residual to the rows.

    Unless the controls are to be `linear_controls`, their powers and products may enter too.
    """
    layout, families = sample.layout, instrument_families(sample, basis, QUANTILE_SPLINE)
    counts = segment_counts(sample) if any(map(is_open, families.values())) else [1]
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
        sample = sample.mapped(partial(_with_products, products))
        first = best_regression(sample, [stage.candidate(first.basis, products)])

    names = tuple(f" residual of {name}" for name in layout.endogenous)
    step = partial(_with_residuals, first.design + targets, first.coefficients, names)
    augmented = sample.with_expanded(names, step)
    for name, x in zip(names, layout.endogenous, strict=True):
        if np.ptp(augmented.range(name)) < 1e-7 * np.ptp(sample.range(x)):
            raise FastIVError(
                f"The instruments fit {x!r} exactly, so it is exogenous; use '[{x} ~ {x}]'."
            )
    return Residuals(augmented, names, first, stage.controls)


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
        extended = sample.mapped(partial(_with_products, products))
        sieve = Sieve(_design(products) + targets, finest, controls, centred_outcome(sample))
        if not sample.clusters:
            return cls(accumulate(extended, sieve), None, products)
        sums = _start_cluster_sums(extended, sieve)
        moments = accumulate(extended, sieve)
        if moments.sieve.controls is not controls:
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

    return start_score_covariance(sample, [sieve.whole], ones, None, joint=True)


def _with_residuals(
    design: Design, coefficients: Floats, names: tuple[str, ...], block: Block
) -> Block:
    residuals = design.dot(block, np.vstack([-coefficients, np.eye(len(names))]))
    return block.with_columns(dict(zip(names, np.ascontiguousarray(residuals.T), strict=True)))


def _candidates(sample: Sample, controls: Linear) -> list[Product]:
    """List the numeric controls' squares and cubes, and their products with one another and with
    the instruments. That y is linear in a control does not make x so."""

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
    while (df := sample.nobs - design.size - len(chosen)) > sample.nobs / 2:
        variances = np.where(np.diag(residual_gram) > floors, np.diag(residual_gram), np.inf)
        shares = (
            np.max(residual_gram[:count, count:] ** 2 / variances[count:], axis=1)
            / variances[:count]
        )
        best = int(np.argmax(shares))
        if df * shares[best] < threshold:
            break
        chosen.append(candidates[best])
        pivot = residual_gram[best]
        residual_gram = residual_gram - np.outer(pivot, pivot) / pivot[best]
    return chosen


def start_variance_check(residuals: Residuals) -> Later[str | None]:
    """Schedule a warning for residuals whose size depends on the fit, as for x = exp(w + v)."""
    sample, first = residuals.sample, residuals.first
    deviations = np.sqrt(np.sum(first.coefficients * (first.gram @ first.coefficients), axis=0))
    design = ONE + Design.of(*map(Column, (" fit", " squared fit", " size")))
    grams = {}
    for x, name, deviation in zip(
        sample.layout.endogenous, residuals.names, deviations, strict=True
    ):
        step = partial(_with_sizes, Column(x, sample.mean(x), 1 / (deviation or 1)), name)
        grams[x] = start_products(sample.mapped(step), design)
    least = max(HETEROSCEDASTIC_R2, HETEROSCEDASTIC_STATISTIC / sample.approximate_size)

    def warning() -> str | None:
        x = next((x for x, gram in grams.items() if _explained_share(gram()) > least), None)
        if x is None:
            return None
        return (
            f"The variance of {x} around its first stage changes with the instruments, so the "
            "residuals probably do not hold all of its endogeneity, and the band does not "
            f"allow for that. Transform {x}, as by its logarithm, or use smooth_iv."
        )

    return warning


def _explained_share(gram: Floats) -> float:
    """Return the R² of the last variable on the others, of which the first is the constant."""
    unit, squared_mean = np.eye(len(gram)), gram[0, -1] ** 2
    fitted = project(gram, unit[:, -1], unit[:, :-1])
    variance = gram[-1, -1] - squared_mean + 1e-12 * gram[-1, -1]
    return float((fitted @ gram @ fitted - squared_mean) / variance)


def _with_sizes(x: Column, residual: str, block: Block) -> Block:
    fit = np.tanh((block[str(x.name)] - x.shift - block[residual]) * x.scale / 2)
    return block.with_columns(
        {" fit": fit, " squared fit": fit**2, " size": np.abs(block[residual])}
    )
