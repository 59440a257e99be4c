"""Which of a rich basis' instrument functions are worth their bias.

With K excluded functions and the concentration μ², an estimate leans toward least squares by about
K / μ standard errors, times the correlation of the two stages' errors. So the functions are
ordered from smooth to rough, and K is held to a multiple of μ. With several endogenous
regressors, μ² is that of their worst predicted combination. The outcome plays no part.
"""

from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from .._matrices import block_diag, frozen
from .._types import Floats, Indices
from ..bases.axis import Axis, even_places
from ..bases.design import Column, Design
from ..moments.gram import Moments
from ..rows.blocks import Layout
from ..rows.levels import free_rows
from ..rows.sample import Sample
from .whitening import whiten

FUNCTIONS_PER_MU = 1.5
SPARE_FUNCTIONS = 2  # for each endogenous regressor, beyond its slope or levels, however small μ


class Allowance(NamedTuple):
    """For each degree, the excluded functions up to it, and how many the strength allows."""

    counts: Indices
    by_strength: Floats
    least: float  # whatever the strength
    most: float
    fewest: int  # that identify the lines

    def functions(self, design_effect: float = 1.0) -> int:
        """The design effect D is the moments' variance over that for independent rows. Dividing by
        √D would do if D were known, but the fit that measures it has taken up some of the clusters'
        errors. In simulations, up to 2.5 times that removes most of the lean at little cost."""
        cut = min(design_effect, 2.5 * np.sqrt(design_effect))
        allowed = np.clip(self.by_strength / cut, min(self.least, self.most), self.most)
        return int(self.counts[self.counts <= allowed].max(initial=self.fewest))


class Instruments(NamedTuple):
    functions: Floats  # orthonormal net of the controls, as combinations of the basis
    excluded: int  # how many of them are no functions of exogenous regressors alone
    first_stage: dict[str, float]  # the classical F, at the best degree
    allowance: Allowance | None = None  # if the strength set a limit


def choose_instruments(
    sample: Sample, moments: Moments, net: Floats, *, every: bool = False
) -> Instruments:
    """`net` is the moments' Gram matrix net of the constant and the controls. With `every`, the
    strength sets no limit."""
    sieve, layout = moments.sieve, sample.layout
    basis = slice(sieve.instruments.size)
    curve = slice(basis.stop, basis.stop + sieve.regressors.size)

    functions, degrees = _by_degree(sieve.instruments, layout)
    lengths = np.sum(functions * (moments.gross[basis, basis] @ functions), axis=0)
    combinations, kept = _orthonormal(functions.T @ net[basis, basis] @ functions, lengths)
    functions, degrees = functions @ combinations, degrees[kept]
    exogenous = int(np.count_nonzero(degrees == 0))
    if not layout.endogenous or exogenous == len(degrees):
        return Instruments(functions, len(degrees) - exogenous, dict.fromkeys(layout.endogenous, 0))

    # A first stage for each degree: it has the `counts` excluded functions up to that degree.
    counts = np.cumsum(np.unique(degrees[exogenous:], return_counts=True)[1])
    freedom = np.maximum(free_rows(sample) - 1 - sieve.controls.size - exogenous - counts, 1)

    def wald(targets: Floats) -> Floats:
        """For the worst predicted combination of these functions of g's basis, by degree."""
        predicted = functions.T @ net[basis, curve] @ targets
        total = targets.T @ net[curve, curve] @ targets
        total -= predicted[:exogenous].T @ predicted[:exogenous]
        predicted = predicted[exogenous:] @ whiten(total)
        if not predicted.size:
            return np.zeros(len(counts))
        explained = np.array([predicted[:count].T @ predicted[:count] for count in counts])
        r_squared = np.clip(np.linalg.eigvalsh(explained)[:, 0], 0, 1 - 1e-12)
        return freedom * r_squared / (1 - r_squared)

    own, ranks = zip(
        *(_first_stage_targets(sieve.regressors, name, layout) for name in layout.endogenous),
        strict=True,
    )
    directions = sum(targets.shape[1] for targets in own)
    # An outlier can hide the strength from a regressor itself, but not from its rank.
    together = wald(np.hstack(own))
    joint = np.maximum(together, wald(np.hstack(ranks)))
    mu = np.sqrt(np.maximum(joint - counts, 0))
    allowance = Allowance(
        counts=counts,
        by_strength=np.full(len(counts), np.inf) if every else FUNCTIONS_PER_MU * mu,
        least=directions + SPARE_FUNCTIONS * len(own),
        most=sample.sampling_units / 3,
        fewest=int(counts[counts >= directions].min(initial=counts[-1])),
    )
    excluded = allowance.functions()

    def best_f(walds: Floats) -> float:
        """Among the first three degrees and any others that are kept."""
        return float((walds / counts)[: max(3, np.count_nonzero(counts <= excluded))].max())

    apart = [together] if len(own) == 1 else map(wald, own)
    first_stage = dict(zip(layout.endogenous, map(best_f, apart), strict=True))
    return Instruments(functions[:, : exogenous + excluded], excluded, first_stage, allowance)


def _orthonormal(gram: Floats, lengths: Floats) -> tuple[Floats, list[int]]:
    """Gram–Schmidt in the given order: the new functions' coefficients, and which were kept.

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


def _first_stage_targets(design: Design, name: str, layout: Layout) -> tuple[Floats, Floats]:
    """The regressor itself and about its rank, as combinations of the design. For a category,
    both are its dummies."""
    axis = design.axis(name)
    if name in layout.levels:
        dummies = design.lift(name, np.eye(axis.size)[:, 1:])
        return dummies, dummies
    return design.lift(name, axis.line[:, None]), design.lift(name, axis.places[:, None])


def _by_degree(design: Design, layout: Layout) -> tuple[Floats, Indices]:
    """The design's span without the constant, and a rising degree for each function.

    A product's degree is the sum of its factors'. What is exogenous throughout has degree zero.
    """
    blocks: list[Floats] = []
    degrees: list[Indices] = []
    for term in design.terms:
        if isinstance(term, Column):
            blocks.append(np.ones((1, 1)))
            degrees.append(np.ones(1, dtype=np.intp))
            continue
        functions, orders = zip(*(rank_polynomials(axis, layout) for axis in term), strict=True)
        excluded = any(axis.name in layout.excluded for axis in term)
        blocks.append(reduce(np.kron, functions))
        degrees.append(excluded * np.ravel(reduce(np.add.outer, orders)))
    every_degree = np.concatenate(degrees)
    order = np.argsort(every_degree, kind="stable")
    return block_diag(*blocks)[:, order], every_degree[order]


def rank_polynomials(
    axis: Axis, layout: Layout, highest: int | None = None
) -> tuple[Floats, Indices]:
    """Coefficients of the variable itself, and then of polynomials in a function's place along the
    axis, which is about the variable's rank. A category's dummies all count as linear."""
    if axis.name in layout.levels:
        return np.eye(axis.size)[:, 1:], np.ones(axis.size - 1, dtype=np.intp)
    count = min(axis.size, (highest or axis.size) + 1)
    return np.column_stack([axis.line, _polynomials(axis.size, count)[2:].T]), np.arange(1, count)


@lru_cache(maxsize=32)
def _polynomials(size: int, count: int) -> Floats:
    """Orthonormal ones (in rows) on even places, by Lanczos' process: a Vandermonde matrix would
    lose the high degrees to rounding."""
    places, rows = even_places(size), np.full((count, size), size**-0.5)
    for k in range(1, count):
        following = places * rows[k - 1]
        following -= rows[:k] @ following @ rows[:k]
        rows[k] = following / np.linalg.norm(following)
    return frozen(rows)
