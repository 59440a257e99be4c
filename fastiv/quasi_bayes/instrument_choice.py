"""The choice of instrument functions, which trades their information against their bias.

With K excluded functions and the concentration parameter μ², the many-instrument bias is about
K / μ standard errors, times the correlation of the two stages' errors. So the functions are
ordered from smooth to rough, and K is held to a multiple of μ. With several endogenous
regressors, μ² is that of their worst predicted combination. The outcome plays no part.
"""

from collections.abc import Container, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._matrices import block_diag
from .._types import Floats, Indices
from ..bases.design import Column, Design
from ..solvers.whitening import whiten
from . import specification as spec
from .cross_products import CrossProducts
from .group_strength import GroupStrength, group_strengths
from .terms import Term


class InstrumentLimits(NamedTuple):
    """How many excluded functions a fit may use.

    They are polynomials in the instruments' ranks, and a fit takes all those of a degree or none.
    """

    counts: Indices  # for each degree, the excluded functions up to it
    by_strength: Floats  # for each degree, how many its first stage's strength allows
    least: float  # allowed whatever the strength
    most: float  # that the number of rows or clusters allows
    fewest_identifying: int  # the smallest of the counts that identifies the free lines

    @property
    def fewest_overidentifying(self) -> int:
        larger = self.counts[self.counts > self.fewest_identifying]
        return int(larger.min(initial=self.counts[-1]))

    def allowed(self, design_effect: float = 1.0, divisor: float = 1.0) -> int:
        """Return the largest count within the limits, which fall as the design effect rises."""
        divisor *= min(design_effect, spec.DESIGN_EFFECT_CAP * np.sqrt(design_effect))
        limits = np.clip(self.by_strength / divisor, min(self.least, self.most), self.most)
        return int(self.counts[self.counts <= limits].max(initial=self.fewest_identifying))


class Instruments(NamedTuple):
    functions: Floats  # orthonormal given the controls, as combinations of the basis
    excluded: int  # how many of them, the last ones, involve an excluded instrument
    first_stage_f: dict[str, float]  # the classical F at the best degree, by endogenous regressor
    limits: InstrumentLimits | None = None  # None in a regression
    groups: tuple[GroupStrength, ...] = ()


def choose_instruments(
    products: CrossProducts,
    residualised: Floats,
    *,
    all_instruments: bool = False,
    terms: Sequence[Term] = (),
    by_group: bool = False,
) -> Instruments:
    """Return the instrument functions that a fit on independent rows should use.

    `residualised` is the products' Gram matrix with the constant and the controls partialled out.
    With `all_instruments`, the strength sets no limit. Any of the model's `terms` that are
    interactions with free coefficients need instruments of their own. With `by_group`, each group
    that has its own curve sets a limit too.
    """
    basis, own, endogenous = products.basis_columns, products.term_columns, products.endogenous
    free = [term for term in terms if term.free_count and set(term.columns) & set(endogenous)]
    multipliers = {name for term in free for name in term.columns}
    functions, degrees = _by_degree(
        products.instruments, products.regressors.variables, multipliers
    )
    lengths = np.sum(functions * (products.raw_gram[basis, basis] @ functions), axis=0)
    gram = functions.T @ residualised[basis, basis] @ functions
    combinations, kept = _gram_schmidt(gram, lengths)
    functions, degrees = functions @ combinations, degrees[kept]
    exogenous = int(np.count_nonzero(degrees == 0))
    if not endogenous or exogenous == len(degrees):
        return Instruments(functions, len(degrees) - exogenous, dict.fromkeys(endogenous, 0))

    # There is a first stage for each degree, with the `counts` excluded functions up to it.
    counts = np.cumsum(np.unique(degrees[exogenous:], return_counts=True)[1])
    residual_df = products.within_df - 1 - products.control_count - exogenous - counts
    residual_df = np.maximum(residual_df, 1)

    def wald(targets: Floats) -> Floats:
        """Return each first stage's Wald statistic, for the worst predicted mix of the targets."""
        slopes = functions.T @ residualised[basis, own] @ targets
        total = targets.T @ residualised[own, own] @ targets
        total -= slopes[:exogenous].T @ slopes[:exogenous]
        slopes = slopes[exogenous:] @ whiten(total)
        if not slopes.size:
            return np.zeros(len(counts))
        explained = np.array([slopes[:count].T @ slopes[:count] for count in counts])
        r_squared = np.clip(np.linalg.eigvalsh(explained)[:, 0], 0, 1 - 1e-12)
        return residual_df * r_squared / (1 - r_squared)

    pairs = [_first_stage_targets(products.regressors, name) for name in endogenous]
    lines, ranks = zip(*pairs, strict=True)
    joint_wald = wald(np.hstack(lines))
    # An outlier can hide the strength from a regressor itself, but not from its rank.
    concentration = np.maximum(np.maximum(joint_wald, wald(np.hstack(ranks))) - counts, 0)
    by_strength = spec.FUNCTIONS_PER_MU * np.sqrt(concentration)
    groups = tuple(group_strengths(products, terms, wald, counts))
    if by_group:
        by_strength = np.min([by_strength, *(own.limit for own in groups)], axis=0)
    directions = sum(term.free_count for term in free) + sum(line.shape[1] for line in lines)
    limits = InstrumentLimits(
        counts=counts,
        by_strength=np.full(len(counts), np.inf) if all_instruments else by_strength,
        least=directions + spec.SPARE_FUNCTIONS * len(endogenous),
        most=products.sampling_units / spec.UNITS_PER_INSTRUMENT,
        fewest_identifying=int(counts[counts >= directions].min(initial=counts[-1])),
    )
    excluded = limits.allowed()

    # The reported F is the best among the first three degrees and any others that are kept.
    judged = slice(max(3, np.count_nonzero(counts <= excluded)))
    walds = [joint_wald] if len(lines) == 1 else map(wald, lines)
    best_f = [float((statistics / counts)[judged].max()) for statistics in walds]
    first_stage_f = dict(zip(endogenous, best_f, strict=True))
    chosen = functions[:, : exogenous + excluded]
    return Instruments(chosen, excluded, first_stage_f, limits, groups)


def _gram_schmidt(gram: Floats, lengths: Floats) -> tuple[Floats, list[int]]:
    """Orthonormalise functions in their order. Return the new ones' coefficients, and those kept.

    A function is passed over when what it adds is tiny beside the terms that cancel to give it,
    whose squared lengths are `lengths`. It has next to no data of its own, and rounding would
    decide its moment.
    """
    rows = np.zeros_like(gram)
    kept: list[int] = []
    for j in range(len(gram)):
        earlier = rows[: len(kept)]
        added = -(earlier @ gram[j]) @ earlier
        added[j] += 1
        square = added @ gram @ added
        if square > 1e-7 * (added**2 @ lengths):
            rows[len(kept)] = added / np.sqrt(square)
            kept.append(j)
    return rows[: len(kept)].T, kept


def _first_stage_targets(design: Design, name: str) -> tuple[Floats, Floats]:
    """Return a regressor and its approximate rank, as combinations of the design.

    For a category, both are its dummies.
    """
    axis = design.axis(name)
    if axis.is_category:
        dummies = design.lift(name, np.eye(axis.size)[:, 1:])
        return dummies, dummies
    return design.lift(name, axis.line[:, None]), design.lift(name, axis.places[:, None])


def _by_degree(
    design: Design, regressors: tuple[str, ...], multipliers: Container[str]
) -> tuple[Floats, Indices]:
    """Return functions that span the design without its constant, and their rising degrees.

    A product's degree is the sum of its factors'. A function of regressors alone has degree zero.
    The line in one of the `multipliers` adds nothing, so each free slope has its instrument early.
    A tensor product gives only its interaction, so its variables need terms of their own too.
    """
    blocks: list[Floats] = []
    degrees: list[Indices] = []
    for term in design.terms:
        if isinstance(term, Column):
            blocks.append(np.ones((1, 1)))
            degrees.append(np.ones(1, dtype=np.intp))
            continue
        functions, orders = zip(*(axis.rank_polynomials() for axis in term), strict=True)
        orders = tuple(own - (a.name in multipliers) for a, own in zip(term, orders, strict=True))
        is_excluded = any(axis.name not in regressors for axis in term)
        blocks.append(reduce(np.kron, functions))
        degrees.append(is_excluded * np.ravel(reduce(np.add.outer, orders)))
    every_degree = np.concatenate(degrees)
    order = np.argsort(every_degree, kind="stable")
    return block_diag(*blocks)[:, order], every_degree[order]
