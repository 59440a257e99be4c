"""Partial fixed effects out of a design's moments and rows, without storing the residualised rows.

A residualised column is the column less its regression on the factors' dummies, plus its mean. So
the constant stays the constant, every method treats residualised moments as it does plain ones, and
a curve's level is that at the mean of the effects.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fastiv_ext import kernels

from ..._calls import smaller_model
from ..._checks import fits_in_memory
from ..._pool import map_over
from ..._types import Floats
from ...bases.design import Column, Design, Term, term_size
from ...bases.evaluation import Groups
from ...bases.sieve import Sieve
from ...rows.blocks import Block, slices
from ...rows.clusterings import nested_factors
from ...rows.group_sums import GroupSums, Summand
from ...rows.levels import absorbed_levels
from ...rows.sample import Sample
from ..precision import Precision
from .normal_equations import System, solve_others, to_group_means

# Thresholds on the share of a column's mean square that the effects leave. Below the first, the
# difference of two moments has too few digits, so the rows are residualised one by one. A variable
# residualised that way counts as absorbed below the second, and a basis function below the third.
FEW_DIGITS, NOTHING_LEFT, NO_FUNCTION_LEFT = 1e-6, 1e-16, 1e-11
ROUNDINGS = 4  # that a value in single precision may have gone through
MOST_EFFECTS = 1 << 30


@dataclass(frozen=True, eq=False)
class Effects:
    """The fixed effects of every column of some terms.

    A row is residualised by subtracting the effects of its levels.
    """

    tables: dict[str, Floats]  # by factor: levels × columns
    starts: dict[Term, int]  # each term's first column
    explained: Floats  # the part of the columns' Gram matrix that the effects explain
    means: Floats
    dominant: bool  # whether partialling them out cancels most digits of some variable

    def columns(self, design: Design) -> Any:
        """Return the indices, in the tables, of all the columns of the design's terms."""
        ranges = (self.starts[term] + np.arange(term_size(term)) for term in design.terms)
        return np.concatenate(list(ranges))

    def only(self, design: Design, factors: list[str]) -> "Effects":
        """Return the effects of `factors` alone, for this design's columns.

        They are copied in the design's order, so that one lookup serves all its terms.
        """
        columns = self.columns(design)
        return replace(
            self,
            tables={name: self.tables[name].take(columns, axis=1) for name in factors},
            starts=_starts(design),
            explained=self.explained[np.ix_(columns, columns)],
            means=self.means[columns],
        )

    def of(self, design: Design, coefficients: Floats) -> dict[str, Floats]:
        """Return, by factor, the effects (levels × variables) of design @ coefficients."""
        weights = np.zeros((len(self.means), coefficients.shape[1]))
        np.add.at(weights, self.columns(design), design.expand(coefficients))
        return {name: _product(table, weights) for name, table in self.tables.items()}


def _starts(design: Design) -> dict[Term, int]:
    ends = np.cumsum([0, *design.term_sizes]).tolist()
    return dict(zip(design.terms, ends, strict=False))


def _product(table: Floats, weights: Floats) -> Floats:
    return np.vstack(list(map_over(lambda part: table[part] @ weights, slices(len(table)))))


@dataclass(frozen=True, eq=False)
class ResidualisedDesign(Design):
    """A design from whose rows the kernels subtract the fixed effects as they read them."""

    effects: Effects

    def __add__(self, other: Design) -> Design:
        raise TypeError("Join the designs before residualising them.")

    __radd__ = __add__

    def sums(self, columns: Any, weights: Floats, groups: Groups) -> Floats:
        """Return `Design.sums` without its shortcut, which would not subtract the effects."""
        return self._sums_by_kernel(columns, weights, groups)

    def bind(self, columns: Any) -> list[Any]:
        """Return a dense kernel term for each run of terms that are adjacent in the tables."""
        runs: list[tuple[int, Design]] = []
        for term in self.terms:
            start, design = self.effects.starts[term], Design.of(term)
            if runs and runs[-1][0] + runs[-1][1].size == start:
                start, earlier = runs.pop()
                design = earlier + design
            runs.append((start, design))
        tables = self.effects.tables
        codes = [np.ascontiguousarray(columns[name]) for name in tables]
        return [
            {
                "terms": design.bind(columns),
                "codes": codes,
                "tables": [table[:, start : start + design.size] for table in tables.values()],
            }
            for start, design in runs
        ]


def known_effects(sample: Sample, design: Design) -> Effects | None:
    """Return the sample's cached effects, the last solved for, if they cover the design."""
    effects = sample.memo.get(Effects)
    return effects if effects and all(term in effects.starts for term in design.terms) else None


def effects_of(sample: Sample, design: Design) -> Effects:
    """Return the design's fixed effects, from the cache or else from a pass."""
    return known_effects(sample, design) or _measure(sample, design)[1]


def residualised(sample: Sample, design: Design) -> Design:
    """Return the design with the fixed effects partialled out, or unchanged if there are none."""
    if not sample.layout.absorbed:
        return design
    return ResidualisedDesign(design.terms, design.keep, effects_of(sample, design))


def residualised_for_scores(
    sample: Sample, sieve: Sieve, design: Design, coefficients: Floats
) -> Design:
    """Return the design, residualised as far as its products with a fit's residuals need.

    `coefficients` are the fit's on the sieve, or several fits' in columns.

    With the effects partialled out, a residual of mean zero sums to zero in each level of the
    largest factor. If those levels are nested within clusters, their effects add nothing to a
    cluster's score, and are not looked up.
    """
    layout = sample.layout
    if not layout.absorbed or len(layout.clusters) != 1:
        return residualised(sample, design)
    structural = sieve.structural
    effects = effects_of(sample, design + structural)
    largest, *others = absorbed_levels(sample).names
    fits = coefficients.reshape(len(coefficients), -1).T
    signed = np.column_stack([-fits, np.ones(len(fits))])
    columns = effects.columns(structural)[structural.keep]
    means = effects.means[columns]
    size = np.abs(signed) @ np.sqrt(np.diag(effects.explained)[columns] + means**2)
    is_centred = (np.abs(signed @ means) <= 1e-12 * size).all()
    if effects.dominant or not is_centred or largest not in nested_factors(sample):
        return residualised(sample, design)
    if not others:
        return design
    return ResidualisedDesign(design.terms, design.keep, effects.only(design, others))


class Products(NamedTuple):
    """A design's Gram matrix after and before the effects are partialled out, and its means."""

    partialled: Floats
    raw: Floats
    means: Floats


def residualised_products(sample: Sample, design: Design) -> Products:
    """Return the design's mean products, with and without the fixed effects partialled out.

    A column that the effects absorb becomes exactly its mean.
    """
    if effects := known_effects(sample, design):
        raw = sample.reduce(partial(_gram, design)) / sample.weight
    else:
        raw, effects = _measure(sample, design)
    columns = effects.columns(design)
    partialled, means = raw - effects.explained[np.ix_(columns, columns)], effects.means[columns]
    squares = np.diag(raw)
    if _leave_few_digits(design, squares, np.diag(partialled) - means**2):
        centred = ResidualisedDesign(design.terms, design.keep, effects)
        partialled = sample.reduce(partial(_gram, centred)) / sample.weight
    least = np.where(_are_variables(design), NOTHING_LEFT, NO_FUNCTION_LEFT) * squares
    variances = np.diag(partialled) - means**2
    absorbed = (variances <= least + 1e-12 * means**2) | _only_rounding(sample, design, variances)
    partialled[absorbed] = np.outer(means[absorbed], means)
    partialled[:, absorbed] = partialled[absorbed].T
    kept = np.ix_(design.keep, design.keep)
    return Products(partialled[kept], raw[kept], means[design.keep])


def _only_rounding(sample: Sample, design: Design, variances: Floats) -> Any:
    """Mark the single-precision variables whose residual variance is only rounding error."""
    precision, marks = Precision(sample), np.zeros(len(variances), dtype=bool)
    for term, place in _starts(design).items():
        if isinstance(term, Column) and not term.blend and term.name in sample.profile.extents:
            noise = ROUNDINGS * precision.rounding_error(term.name) * term.scale
            marks[place] = 0 < variances[place] <= noise**2 and precision.is_rounded(term.name)
    return marks


def _are_variables(design: Design) -> Any:
    """Mark the columns that are variables or cells' slopes, not basis functions or the constant."""
    flags = [
        term.name is not None if isinstance(term, Column) else term[-1].size == 1 < len(term)
        for term in design.terms
    ]
    return np.repeat(flags, design.term_sizes)


def _leave_few_digits(design: Design, squares: Floats, residual_variances: Floats) -> bool:
    """Return whether partialling out the effects cancels most digits of some variable."""
    return bool((residual_variances < FEW_DIGITS * squares)[_are_variables(design)].any())


def _gram(design: Design, block: Block) -> Floats:
    return kernels.cross(design.bind(block), None, len(block), block.weights)


def _sums(design: Design, counts: dict[str, int], block: Block) -> tuple[Any, ...]:
    """Return a block's Gram matrix, and its sums of the columns by each factor's levels."""
    terms = design.bind(block)
    rows = [Summand(terms, design.full_size, block.weights)]
    by_level = (GroupSums.of(rows, block[name], count) for name, count in counts.items())
    return kernels.cross(terms, None, len(block), block.weights), *by_level


def _measure(sample: Sample, design: Design) -> tuple[Floats, Effects]:
    """Return the raw Gram matrix of all the terms' columns and their effects, from one pass."""
    sample.memo.pop(Effects, None)  # or two sets of tables would be held at once
    levels = absorbed_levels(sample)
    counts = dict(zip(levels.names, map(len, levels.weights), strict=True))
    advice = f"{smaller_model()}, or absorb the categorical controls too."
    fits_in_memory(sum(counts.values()) * design.full_size, "The effects", advice, MOST_EFFECTS)
    gram, *sums = sample.reduce(partial(_sums, design, counts))
    tables = [factor_sums.table() for factor_sums in sums]
    means = tables[-1].sum(axis=0) / sample.weight
    explained = to_group_means(tables[0], levels.weights[0], means)
    if levels.table is not None:
        others = np.vstack(tables[1:]) - np.outer(np.concatenate(levels.weights[1:]), means)
        within = np.maximum(np.diag(gram - explained) - sample.weight * means**2, 0)
        squares = within + 1e-3 * np.diag(gram)
        explained += solve_others(sample.once(_system), tables[0], others, squares)
        tables[1:] = [others[part] for part in levels.others]
    residual_variances = np.diag(gram - explained) / sample.weight - means**2
    sample.memo[Effects] = effects = Effects(
        tables=dict(zip(levels.names, tables, strict=True)),
        starts=_starts(design),
        explained=explained / sample.weight,
        means=means,
        dominant=_leave_few_digits(design, np.diag(gram) / sample.weight, residual_variances),
    )
    return gram / sample.weight, effects


def _system(sample: Sample) -> System:
    return System(absorbed_levels(sample))
