"""Which of a model's terms are made from which of the data's columns."""

import ast
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

from ..._errors import FastIVError, unknown_name
from ...formulas.encoding.encoders import Ingredient
from ...formulas.syntax.expressions import (
    Expression,
    column_of,
    compile_expression,
    lookup,
    parts_of,
    written,
)
from ...rows.blocks import Layout


def ingredients_of(layout: Layout, name: str) -> tuple[Ingredient, ...]:
    """Return the factors of one of a model's columns. Without a formula, it is its own."""
    return layout.ingredients.get(name, (Ingredient(lookup(name)),))


def columns_of(layout: Layout, name: str) -> frozenset[str]:
    """Return the data's columns that one of a model's columns is made from."""
    return frozenset(c for own in ingredients_of(layout, name) for c in own.expression.columns)


@dataclass(frozen=True, eq=False)
class Recipes:
    """The terms on the right side of a model, each with its factors."""

    layout: Layout

    @cached_property
    def terms(self) -> Mapping[str, tuple[Ingredient, ...]]:
        layout = self.layout
        names = layout.with_multipliers((*layout.regressors, *layout.controls))
        return {name: ingredients_of(layout, name) for name in names}

    @cached_property
    def factors(self) -> Mapping[str, Ingredient]:
        """The distinct factors, by their code."""
        return {own.expression.code: own for term in self.terms.values() for own in term}

    @cached_property
    def columns(self) -> tuple[str, ...]:
        read = (name for own in self.factors.values() for name in own.expression.columns)
        return tuple(dict.fromkeys(read))

    def read(self, text: str) -> Expression:
        """Read a user's name for a column, a factor, or other code in the model's columns."""
        if not isinstance(text, str):
            raise FastIVError(f"A column's name must be text, not {text!r}.")
        if text in self.columns:
            return lookup(text)
        for own in self.factors.values():
            if text == own.expression.text:
                return own.expression
        if text in self.terms:
            sources = " or ".join(map(repr, sorted(columns_of(self.layout, text))))
            raise FastIVError(f"{text} cannot move on its own. Name a column: {sources}.")
        if any(text in columns_of(self.layout, name) for name in self.layout.excluded):
            raise FastIVError(
                f"{text!r} is an instrument, so the model gives it no effect of its own. "
                "reduced_form shows how the outcome varies with it."
            )
        if any(text in columns for columns in self.layout.absorbed.values()):
            raise FastIVError(f"The effects of {text!r} are absorbed; they are in fixed_effects.")
        if "(" not in text:
            raise unknown_name(text, dict.fromkeys((*self.columns, *self.factors)), "regressor")
        expression = compile_expression(text, self.columns)
        return self.factors.get(expression.code, Ingredient(expression)).expression

    def treatment(self) -> Expression:
        """Return the default variable for an effect: the model's one endogenous variable."""
        layout = self.layout
        exogenous = {
            own.expression.code
            for name in layout.with_multipliers((*layout.instruments, *layout.controls))
            for own in ingredients_of(layout, name)
        }
        bracket = [own for name in layout.regressors for own in self.terms[name]]
        endogenous = [own for own in bracket if own.expression.code not in exogenous]
        candidates = endogenous or bracket or list(self.factors.values())
        sources = {own.expression.columns for own in candidates}
        if len(sources) != 1:
            names = dict.fromkeys(own.expression.text for own in bracket or candidates)
            raise FastIVError(f"Say which regressor with wrt=, one of {', '.join(names)}.")
        first = min(candidates, key=lambda own: own.expression.column is None)
        return lookup(first.expression.columns[0]) if first.is_table else first.expression

    def moved_by(self, variable: Expression) -> tuple[str, ...]:
        """Return the terms that contain a column, or a piece of code."""

        def contains(factor: Expression) -> bool:
            if variable.column is not None:
                return variable.column in factor.columns
            return any(written(node) == variable.code for node in parts_of(factor.tree))

        return tuple(n for n, own in self.terms.items() if any(contains(i.expression) for i in own))

    def has_own_term(self, column: str) -> bool:
        """Return whether a column has a main effect: a term of its own, or a slope in each cell."""

        def is_own(term: tuple[Ingredient, ...]) -> bool:
            numeric = [own for own in term if not own.category]
            return all(column in own.expression.columns for own in numeric or term)

        return any(map(is_own, self.terms.values()))

    def bypassing(self, variable: Expression) -> dict[str, list[str]]:
        """Return, for each column in a piece of code, the factors that read it in another way."""
        readers: dict[str, list[str]] = {name: [] for name in variable.columns}
        for own in self.factors.values():
            for name in readers.keys() & set(_columns_beside(own.expression.tree, variable.code)):
                readers[name].append(own.expression.text)
        return readers


def _columns_beside(node: ast.AST, code: str) -> Iterator[str]:
    """Yield the columns that a tree reads outside the pieces that have this code."""
    if (name := column_of(node)) is not None:
        if name != code:
            yield name
    elif not (isinstance(node, ast.expr) and written(node) == code):
        for child in ast.iter_child_nodes(node):
            yield from _columns_beside(child, code)
