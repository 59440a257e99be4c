"""Which of a rich basis' instrument functions are worth their bias.

With K excluded functions and the concentration μ², an estimate leans toward least squares by about
K / μ standard errors, times the correlation of the two stages' errors. So the functions are
ordered from smooth to rough, and K is held to a multiple of μ. The outcome plays no part.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._types import Floats, Indices
from ..bases.axis import Axis
from ..bases.design import Column, Design
from ..moments.gram import Moments
from ..rows.blocks import Layout
from ..rows.sample import Sample

FUNCTIONS_PER_MU = 1.5
FEWEST_FUNCTIONS = 3  # for each endogenous regressor


class Instruments(NamedTuple):
    functions: Floats  # orthonormal net of the controls, as combinations of the basis
    excluded: int  # how many of them are no functions of exogenous regressors alone
    first_stage: dict[str, float]  # the classical F, at the best of the degrees one to three


def choose_instruments(sample: Sample, moments: Moments, net: Floats) -> Instruments:
    """`net` is the moments' Gram matrix net of the constant and the controls."""
    sieve, layout = moments.sieve, sample.layout
    basis = slice(sieve.instruments.size)
    curve = slice(basis.stop, basis.stop + sieve.regressors.size)

    functions, degrees = _by_degree(sieve.instruments, layout)
    lengths = np.sum(functions * (moments.gram[basis, basis] @ functions), axis=0)
    combinations, kept = _orthonormal(functions.T @ net[basis, basis] @ functions, lengths)
    functions, degrees = functions @ combinations, degrees[kept]
    exogenous = int(np.count_nonzero(degrees == 0))
    if not layout.endogenous or exogenous == len(degrees):
        return Instruments(functions, len(degrees) - exogenous, dict.fromkeys(layout.endogenous, 0))

    # A first stage for each degree: it has the `counts` excluded functions up to that degree.
    counts = np.cumsum(np.unique(degrees[exogenous:], return_counts=True)[1])
    freedom = np.maximum(sample.nobs - 1 - sieve.controls.size - exogenous - counts, 1)

    def wald(targets: Floats) -> Floats:
        """For the worst predicted of these combinations of g's basis."""
        total = np.sum(targets * (net[curve, curve] @ targets), axis=0)
        gains = (functions.T @ net[basis, curve] @ targets) ** 2
        explained = np.cumsum(gains[exogenous:], axis=0)[counts - 1]
        unexplained = total - gains[:exogenous].sum(axis=0) - explained
        ratios = explained / np.maximum(unexplained, np.maximum(1e-12 * total, 1e-300))
        return freedom * ratios.min(axis=1)

    first_stage, walds = {}, []
    for name in layout.endogenous:
        own, rank = map(wald, _first_stage_targets(sieve.regressors, name, layout))
        first_stage[name] = float((own / counts)[:3].max())
        walds.append(np.maximum(own, rank))  # an outlier can hide the strength from x itself

    mu = np.sqrt(np.maximum(np.min(walds, axis=0) - counts, 0))
    allowed = len(walds) * np.maximum(FUNCTIONS_PER_MU * mu, FEWEST_FUNCTIONS)
    allowed = np.minimum(allowed, (sample.clusters or sample.nobs) / 3)
    excluded = int(counts[counts <= allowed].max(initial=counts[0]))
    return Instruments(functions[:, : exogenous + excluded], excluded, first_stage)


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
        dummies = design.lift(name, np.eye(axis.size))
        return dummies, dummies
    places = np.linspace(-1, 1, axis.size)
    return design.lift(name, axis.line()[:, None]), design.lift(name, places[:, None])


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
        functions, orders = zip(*(_polynomials(axis, layout) for axis in term), strict=True)
        excluded = any(axis.name in layout.excluded for axis in term)
        blocks.append(reduce(np.kron, functions))
        degrees.append(excluded * np.ravel(reduce(np.add.outer, orders)))
    every_degree = np.concatenate(degrees)
    order = np.argsort(every_degree, kind="stable")
    return block_diag(*blocks)[:, order], every_degree[order]


def _polynomials(axis: Axis, layout: Layout) -> tuple[Floats, Indices]:
    """Coefficients of the variable itself, and then of polynomials in a function's place along the
    axis, which is about the variable's rank. A category's dummies all count as linear."""
    if axis.name in layout.levels:
        return np.eye(axis.size)[:, 1:], np.ones(axis.size - 1, dtype=np.intp)
    # Lanczos' process: a Vandermonde matrix would lose the high degrees to rounding.
    places = np.linspace(-1, 1, axis.size)
    rows = np.full((axis.size, axis.size), axis.size**-0.5)
    for k in range(1, axis.size):
        following = places * rows[k - 1]
        following -= rows[:k] @ following @ rows[:k]
        rows[k] = following / np.linalg.norm(following)
    rows[1] = axis.line()
    return rows[1:].T, np.arange(1, axis.size)
