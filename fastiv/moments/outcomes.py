"""The moment pass and the score pass for several outcomes of one sieve."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, TypeVar

import numpy as np

from fastiv_ext import kernels

from .._checks import MAX_ENTRIES
from .._types import Floats, Later
from ..bases.design import Design
from ..bases.sieve import Sieve, centred_outcome
from ..rows.blocks import Block, Memory, slices
from ..rows.sample import Sample
from .fixed_effects.absorbed import absorbed_columns, absorbed_outcome
from .fixed_effects.effects import effects_of, residualised, residualised_products
from .gram import Moments, cross
from .powers import ScoreSums
from .variables import Variables

T = TypeVar("T")
ROWS_AT_ONCE = 2048  # whose residuals stay in the cache
LANES = 4  # outcomes that the kernel takes at a time


def _outcomes(sample: Sample) -> Design:
    return Design.of(*(centred_outcome(sample, name) for name in sample.layout.outcomes))


def outcome_moments(sample: Sample, first: Moments) -> list[Moments]:
    """Return each outcome's moments, given the first's. The others take one pass together."""
    if not sample.layout.other_outcomes:
        return [first]
    sieve, outcomes = first.sieve, _outcomes(sample)
    shared = sieve.instruments + sieve.all_regressors
    raw: Any = [None] * outcomes.size
    if sample.layout.absorbed:
        products = residualised_products(sample, shared + outcomes)
        absorbed = np.flatnonzero(absorbed_columns(*products)[shared.size :])
        if len(absorbed):
            raise absorbed_outcome(sample, sample.layout.outcomes[absorbed[0]])
        columns, raw = (
            np.vstack([own[: shared.size, shared.size :], own.diagonal()[shared.size :]]).T
            for own in (products.partialled, products.raw)
        )
    else:
        columns = sample.reduce(partial(_with_outcomes, shared, outcomes)).T / sample.weight

    def moments(outcome: Any, column: Floats, raw_column: Floats | None) -> Moments:
        before = None if raw_column is None else _ending_in(first.raw_metric, raw_column)
        own = Moments(replace(sieve, outcome=outcome), _ending_in(first.gram, column), None, before)
        vars(own)["of_instruments"] = first.of_instruments  # the outcomes share this cache
        return own

    return [first, *list(map(moments, outcomes.terms, columns, raw))[1:]]


def _with_outcomes(shared: Design, outcomes: Design, block: Block) -> Floats:
    """Return the outcomes' products with the shared columns, and in a last row their squares."""
    columns = zip(*outcomes.bind(block)[0], strict=True)
    terms = [[([values], [shift], [scale])] for values, shift, scale in columns]
    squares = [kernels.cross(own, None, len(block), block.weights).item() for own in terms]
    return np.vstack([cross(block, shared, outcomes, block.weights), squares])


def _ending_in(gram: Floats, column: Floats) -> Floats:
    """Return a copy of a Gram matrix with this last row and column."""
    changed = gram.copy()
    changed[-1] = changed[:, -1] = column
    return changed


def in_batches(sample: Sample, size: int, starts: Sequence[Callable[[], Later[T]]]) -> list[T]:
    """Compute each outcome's sum of `size` scores, with as many in a pass as memory allows."""
    count = MAX_ENTRIES // (size * (4 * size + sum(sample.cluster_codes))) + 1
    found: list[T] = []
    for part in slices(len(starts), count):
        pending = [start() for start in starts[part]]
        found += [total() for total in pending]
    return found


def suits_scores(sample: Sample, sieve: Sieve, lags: int | None) -> bool:
    """Return whether `score_sums` can serve, and is quicker than a sum for each outcome."""
    size = len(sample.layout.outcomes) * sieve.whole.full_size**2
    is_plain = not (sample.clusters or lags or sieve.whole.products)
    return is_plain and size <= MAX_ENTRIES // 8


def score_sums(sample: Sample, sieve: Sieve, coefficients: Sequence[Floats]) -> list[ScoreSums]:
    """Sum each outcome's products of scores, for independent rows.

    An outcome's `coefficients` have a column for the residual u, whose scores are [instruments,
    controls] × u. They may have another for ε, whose scores are [regressors, controls] × ε.
    """
    outcomes, fits = _outcomes(sample), np.transpose(coefficients, (2, 1, 0))
    spare = -outcomes.size % LANES
    minus_fitted = [_minus_fitted(sample, sieve, outcomes, own, spare) for own in fits]
    bases = [sieve.instruments, sieve.regressors][: len(fits)]
    designs = [
        residualised(sample, own) if own.terms else own for own in (*bases, sieve.controls.design)
    ]
    sums, fourth_powers = sample.reduce(partial(_score_sums, designs, outcomes, minus_fitted))
    pairs = list(combinations_with_replacement(range(len(fits)), 2))
    blocks = {pair: _assembled(designs, pair, own) for pair, own in zip(pairs, sums, strict=True)}
    sides = range(len(fits))
    rows = [[blocks[a, b] if a <= b else blocks[b, a].swapaxes(1, 2) for b in sides] for a in sides]
    grams: Floats = np.block(rows)
    return [ScoreSums(grams[k : k + 1], fourth_powers[k : k + 1]) for k in range(outcomes.size)]


def _minus_fitted(
    sample: Sample, sieve: Sieve, outcomes: Design, coefficients: Floats, spare: int
) -> Variables:
    """Return minus the fitted values, any fixed effects included, and `spare` columns of zeros.

    Adding the outcomes to them gives the residuals.
    """
    signed = np.pad(np.vstack([-coefficients, np.eye(outcomes.size)]), ((0, 0), (0, spare)))
    whole = sieve.all_regressors + outcomes
    tables = effects_of(sample, whole).of(whole, signed) if sample.layout.absorbed else {}
    return Variables(sieve.all_regressors, signed[: len(coefficients)], tables)


def _parts(pair: tuple[int, int]) -> list[tuple[int, int]]:
    """List the products of designs that a pair of sides needs. The controls are the last design."""
    a, b = pair
    return [(a, b), (a, -1), (-1, -1), *([(-1, b)] if a != b else [])]


def _score_sums(
    designs: list[Design], outcomes: Design, minus_fitted: list[Variables], block: Block
) -> tuple[Any, Floats]:
    """Return a block's sums of the scores' products, by pair of sides, and its Σ weight² u⁴."""
    lanes = minus_fitted[0].coefficients.shape[1]
    pairs = list(combinations_with_replacement(range(len(minus_fitted)), 2))
    sums = tuple(
        tuple(
            np.zeros((designs[a].full_size, designs[b].full_size, lanes)) for a, b in _parts(pair)
        )
        for pair in pairs
    )
    fourth_powers = np.zeros(lanes)
    values, *scaling = outcomes.bind(block)[0]
    shared = Memory(block).without(outcomes.variables[1:]).rows
    for part in slices(len(block), ROWS_AT_ONCE):
        rows = shared.take(part, shared.columns)
        errors = [own(rows) for own in minus_fitted]
        columns = [own[part] for own in values], *scaling
        for error in errors:
            kernels.add_plain_columns(columns, error)
        weighted = (
            errors if rows.weights is None else [own * rows.weights[:, None] for own in errors]
        )
        terms = [design.bind(rows) for design in designs]
        for pair, totals in zip(pairs, sums, strict=True):
            weights = weighted[pair[0]] * weighted[pair[1]]
            if pair == (0, 0):
                fourth_powers += np.einsum("ij,ij,ij->j", weights, errors[0], errors[0])
            for (a, b), total in zip(_parts(pair), totals, strict=True):
                if total.size:
                    kernels.add_cross_each(terms[a], None if a == b else terms[b], weights, total)
    return sums, fourth_powers


def _assembled(designs: list[Design], pair: tuple[int, int], sums: tuple[Floats, ...]) -> Floats:
    """Return [first basis, controls]′ [second basis, controls] for each outcome."""
    blocks = []
    for (a, b), total in zip(_parts(pair), sums, strict=True):
        own = np.moveaxis(total, -1, 0)
        own = np.triu(own) + np.triu(own, 1).swapaxes(1, 2) if a == b else own
        blocks.append(own[:, designs[a].keep][:, :, designs[b].keep])
    of_bases, with_controls, of_controls, *other = blocks
    return np.block(
        [[of_bases, with_controls], [*(other or [with_controls.swapaxes(1, 2)]), of_controls]]
    )
