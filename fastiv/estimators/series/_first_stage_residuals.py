"""`control_function`'s first stage, x = m(w, c) + v, and whether that form suits the data."""

from dataclasses import replace
from functools import partial, reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..._errors import FastIVError
from ..._types import Floats
from ...bases.design import Column, Design
from ...bases.families import Basis
from ...bases.linear_terms import Linear
from ...bases.sieve import QUANTILE_SPLINE, check_rows, instrument_families, is_open, place_side
from ...moments.gram import mean_products
from ...moments.scores import ONE
from ...rows.blocks import Block
from ...rows.sample import Sample
from ...solvers.projection import project
from ._regressions import Regression, best_regression, segment_counts

MOST_POWERED, MOST_PAIRED = 30, 9  # variables
# The residuals' size depends on the fit if that explains this share of it, and passes χ²₂ at 0.1%.
UNEVEN_SHARE, UNEVEN_STATISTIC = 0.005, 13.8
Product = tuple[Column, ...]


class Residuals(NamedTuple):
    sample: Sample  # with the residuals among its columns
    names: tuple[str, ...]  # one for each endogenous regressor
    first: Regression


def first_stage(
    sample: Sample, basis: Basis | None, controls: Linear, *, linear_controls: bool
) -> Residuals:
    layout, families = sample.layout, instrument_families(sample, basis, QUANTILE_SPLINE)
    counts = segment_counts(sample) if any(map(is_open, families.values())) else [1]
    sides = place_side(sample, families, counts)
    check_rows(sample, sides[0].size + controls.size)
    targets = Design.of(*(Column(name, sample.mean(name)) for name in layout.endogenous))
    first = best_regression(sample, ((side, controls.design) for side in sides), targets)
    candidates = [] if linear_controls else _candidates(sample, controls)
    if products := _chosen(sample, first.design, candidates, targets):
        sample = sample.mapped(partial(_with_products, products))
        others = controls.design + _design(products)
        first = best_regression(sample, [(first.basis, others)], targets)

    names = tuple(f" residual of {name}" for name in layout.endogenous)
    step = partial(_with_residuals, first.design + targets, first.coefficients, names)
    augmented = sample.restricted(step, replace(layout, regressors=layout.regressors + names))
    for name, x in zip(names, layout.endogenous, strict=True):
        if np.ptp(augmented.range(name)) < 1e-7 * np.ptp(sample.range(x)):
            raise FastIVError(
                f"The instruments fit {x!r} exactly, so it is exogenous; use '[{x} ~ {x}]'."
            )
    return Residuals(replace(augmented, layout=layout), names, first)


def _with_residuals(
    design: Design, coefficients: Floats, names: tuple[str, ...], block: Block
) -> Block:
    residuals = design.dot(block, np.vstack([-coefficients, np.eye(len(names))]))
    return block.with_columns(dict(zip(names, np.ascontiguousarray(residuals.T), strict=True)))


def _candidates(sample: Sample, controls: Linear) -> list[Product]:
    """The numeric controls' squares and cubes, and their products with one another and with the
    instruments. That y is linear in a control does not make x so."""

    def numeric(names: tuple[str, ...]) -> list[Column]:
        plain = (name for name in names if name not in sample.layout.levels)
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


def _chosen(
    sample: Sample, design: Design, candidates: list[Product], targets: Design
) -> list[Product]:
    """One at a time, while the best passes Schwarz's criterion with an allowance for the search."""
    if not candidates:
        return []
    extended = sample.mapped(partial(_with_products, candidates))
    gram = mean_products(extended, design + _design(candidates) + targets)
    given, rest = np.split(np.eye(len(gram)), [design.size], axis=1)
    rest = rest - project(gram, rest, given)
    net, count = rest.T @ gram @ rest, len(candidates)
    floors = 1e-9 * np.diag(gram)[design.size :] + 1e-300
    threshold = np.log(sample.nobs) + 2 * np.log(count)
    chosen: list[Product] = []
    while (freedom := sample.nobs - design.size - len(chosen)) > sample.nobs / 2:
        variances = np.where(np.diag(net) > floors, np.diag(net), np.inf)
        shares = np.max(net[:count, count:] ** 2 / variances[count:], axis=1) / variances[:count]
        best = int(np.argmax(shares))
        if freedom * shares[best] < threshold:
            break
        chosen.append(candidates[best])
        net = net - np.outer(net[best], net[best]) / net[best, best]
    return chosen


def uneven_residuals(residuals: Residuals) -> str | None:
    """A doubt, if their size depends on the first stage's fit, as it does for x = exp(w + v)."""
    sample, first = residuals.sample, residuals.first
    spreads = np.sqrt(np.sum(first.coefficients * (first.gram @ first.coefficients), axis=0))
    for x, name, spread in zip(sample.layout.endogenous, residuals.names, spreads, strict=True):
        step = partial(_with_sizes, Column(x, sample.mean(x), 1 / (spread or 1)), name)
        design = ONE + Design.of(*map(Column, (" fit", " squared fit", " size")))
        gram, unit = mean_products(sample.mapped(step), design), np.eye(4)
        explained = project(gram, unit[:, 3], unit[:, :3])
        share = (explained @ gram @ explained - gram[0, 3] ** 2) / (
            gram[3, 3] - gram[0, 3] ** 2 + 1e-12 * gram[3, 3]
        )
        if share > max(UNEVEN_SHARE, UNEVEN_STATISTIC / sample.rough_size):
            return (
                f"The spread of {x} around its first stage changes with the instruments, so the "
                "residuals probably do not hold all of its endogeneity, and the band does not "
                f"allow for that. Transform {x}, as by its logarithm, or use smooth_iv."
            )
    return None


def _with_sizes(x: Column, residual: str, block: Block) -> Block:
    fit = np.tanh((block[str(x.name)] - x.shift - block[residual]) * x.scale / 2)
    return block.with_columns(
        {" fit": fit, " squared fit": fit**2, " size": np.abs(block[residual])}
    )
