"""The move behind an average derivative: a small one, or a step to a variable's next value."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._errors import FastIVError
from ..._types import Floats
from ...bases.differences import on_support
from ...formulas.evaluation.evaluator import Evaluator
from ...formulas.syntax.expressions import RUNNING, SPLINES, STATEFUL, WINDOWS, Expression, lookup
from ...rows.blocks import Block
from ...rows.categories import Factor
from ...rows.readers import Recompute
from ...sources.columns import Numbers, Piece, as_numbers
from .differences import (
    Difference,
    Evaluation,
    Move,
    States,
    constant_column,
    with_undefined_marked,
)
from .recipes import Recipes
from .tangents import tangents


class Derivative(NamedTuple):
    move: Move
    label: str  # the row that a linear fit has for this slope
    notes: tuple[str, ...] = ()


def read_derivative(
    recipes: Recipes, variable: Expression, discrete: Mapping[str, Floats]
) -> Derivative:
    """Plan the derivative in a column, a factor, or other code in one column.

    `discrete` has the sorted values of the numeric terms that take only those.
    """
    name, factor = variable.text, recipes.factors.get(variable.code)
    if factor and factor.is_table:
        raise FastIVError(f"{name} has several columns. Give wrt={variable.columns[0]!r}.")
    marked = (i.category for i in recipes.factors.values() if i.expression.marked_column == name)
    category = factor.category if factor and factor.category else next(marked, None)
    if category:
        return _between_levels(recipes, variable, category)
    if name in discrete:
        states = partial(_to_next_value, variable, discrete[name])
        return Derivative(Difference(recipes.moved_by(variable), variable.columns, states), name)
    if not factor and (len(variable.columns) != 1 or variable.words & STATEFUL):
        raise FastIVError(
            f"wrt must be a column, a regressor, or code in one column, not {name!r}."
        )
    others = [own.expression for own in recipes.factors.values() if own is not factor]
    sharing = {c: [own for own in others if c in own.columns] for c in variable.columns}
    if factor and not all(sharing.values()):
        return Derivative(_ExactSlope(_numeric(recipes, variable), variable), name)
    for column, readers in sharing.items():
        can_follow = all(set(variable.columns) <= set(own.columns) for own in readers)
        if can_follow and not variable.words & (WINDOWS | RUNNING):
            return _through_column(recipes, variable, column)
    if not factor:
        raise FastIVError(f"{name} depends on other rows, so there is no derivative in it.")
    held = ", ".join(dict.fromkeys(own.text for readers in sharing.values() for own in readers))
    note = f"{name} moves alone, with {held} held fixed. Name a column to move all its terms."
    return Derivative(_ExactSlope(_numeric(recipes, variable), variable), name, (note,))


def _through_column(recipes: Recipes, variable: Expression, column: str) -> Derivative:
    """Plan the derivative that moves a column, and with it every factor that reads it."""
    factors = [own for own in recipes.factors.values() if column in own.expression.columns]
    slope = _NumericSlope(
        terms=_numeric(recipes, lookup(column)),
        variable=variable,
        column=column,
        is_term=variable.text in recipes.terms,
        row_by_row=all(own.expression.is_row_by_row for own in factors),
        within_range=any(own.expression.words & SPLINES for own in factors),
    )
    jumps = [own.expression.text for own in factors if own.category or own.expression.uses_order]
    note = f"A derivative leaves out any jump in {', '.join(jumps)}. average_effect counts it."
    return Derivative(slope, variable.text, (note,) if jumps else ())


def _numeric(recipes: Recipes, variable: Expression) -> tuple[str, ...]:
    """Return the terms that have a derivative in a variable: those that are not its categories."""
    columns = set(variable.columns)

    def is_smooth(term: str) -> bool:
        return any(
            not i.category and columns & set(i.expression.columns) for i in recipes.terms[term]
        )

    return tuple(filter(is_smooth, recipes.moved_by(variable)))


def _between_levels(recipes: Recipes, variable: Expression, category: Factor) -> Derivative:
    """Plan the difference between a category's two levels, which stands for its derivative."""
    if len(category.levels) != 2:
        name, pair = variable.marked_column or variable.text, category.levels[:2]
        raise FastIVError(
            f"{variable.text!r} is a category with {len(category.levels)} levels, so there is no "
            f"derivative in it. Compare two with average_effect(data, {{{name!r}: {pair!r}}})."
        )
    other = 1 - category.base
    ends = category.levels[category.base], category.levels[other]
    variable = lookup(variable.marked_column) if variable.marked_column else variable
    move = Difference(recipes.moved_by(variable), variable.columns, partial(_pair, variable, ends))
    return Derivative(move, category.label(other))


def _pair(variable: Expression, ends: Any, piece: Piece, recompute: Recompute) -> States:
    before, after = (constant_column(variable.text, value, piece) for value in ends)
    return States({variable.code: before}, {variable.code: after})


def _to_next_value(
    variable: Expression, values: Floats, piece: Piece, recompute: Recompute
) -> States:
    """Return the states for a discrete variable's step from each row's value to the next."""
    if len(values) == 2:
        states = _pair(variable, values.tolist(), piece, recompute)
        rows = len(states.after[variable.code])
        return states._replace(per=np.full(rows, values[1] - values[0]))
    own = recompute((variable.text,), {})[variable.text]
    start, end = np.ascontiguousarray(on_support(values, own, 1).points.T)
    return States({variable.code: Numbers(start)}, {variable.code: Numbers(end)}, end - start)


def _label(term: str) -> str:
    return f"the derivative of {term}"


def _by_chain_rule(terms: tuple[str, ...], block: Block) -> list[Evaluation]:
    rates = {name: block.columns.get(_label(name), 1.0) for name in terms}
    return [Evaluation(block, rate, name) for name, rate in rates.items() if np.any(rate)]


@dataclass(frozen=True, eq=False)
class _ExactSlope:
    """The derivative in a factor, in which each term is linear."""

    terms: tuple[str, ...]
    variable: Expression

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.variable.columns

    def __call__(self, piece: Piece, recompute: Recompute) -> dict[str, Floats]:
        products = tuple(name for name in self.terms if name != self.variable.text)
        if not products:
            return {}
        ones = {self.variable.code: constant_column(self.variable.text, 1.0, piece)}
        return {_label(name): own for name, own in recompute(products, ones).items()}

    def evaluations(self, block: Block) -> list[Evaluation]:
        return _by_chain_rule(self.terms, block)


@dataclass(frozen=True, eq=False)
class _NumericSlope:
    """The derivative in a column, or that over the derivative of a function of the column."""

    terms: tuple[str, ...]
    variable: Expression
    column: str
    is_term: bool  # whether the variable is one of the model's columns
    row_by_row: bool
    within_range: bool  # whether a term is undefined beyond the data, as a spline is

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.variable.columns

    def __call__(self, piece: Piece, recompute: Recompute) -> dict[str, Floats]:
        column, name = self.column, self.variable.text

        def terms(values: Floats) -> dict[str, Floats]:
            moved: Piece = {column: Numbers(values)}
            found = dict(recompute(self.terms, moved))
            if not (self.is_term or self.variable.column):
                found[name] = as_numbers(name, Evaluator(piece | moved, {}).factor(self.variable))  # type: ignore[arg-type]
            return found

        values = as_numbers(column, piece[column])
        limits = -np.inf, np.inf
        if self.within_range:
            limits = np.fmin.reduce(values), np.fmax.reduce(values)
        rates = tangents(terms, values, row_by_row=self.row_by_row, limits=limits)
        per = 1.0 if self.variable.column else rates[name]
        if np.any(per == 0) or (np.any(per > 0) and np.any(per < 0)):
            raise FastIVError(
                f"{name} does not rise or fall throughout with {column!r}, so there is no "
                f"derivative in it. Give wrt={column!r}."
            )
        return with_undefined_marked({_label(term): rates[term] / per for term in self.terms})

    def evaluations(self, block: Block) -> list[Evaluation]:
        return _by_chain_rule(self.terms, block)
