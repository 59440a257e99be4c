"""A formula's terms become variables: numeric columns, and columns of codes with their meaning."""

import inspect
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from ..._errors import FastIVError
from ...rows.categories import Category, Coding, Factor
from ..evaluation.values import Marking, check_width
from ..syntax.expressions import Expression
from ..syntax.parsing import Term
from .encoders import Cells, Dummies, Encoder, Ingredient, Multiplier, Product
from .level_scan import Kind, LevelScan, cell_places
from .structure import term_parts

Part = tuple[tuple[Expression, bool], ...]  # factors, each with whether its base is left out


@dataclass(frozen=True, eq=False)
class Variable:
    term: Term
    encoder: Encoder
    category: Category | None = None
    times: Product | None = None  # multiplies the category's dummies

    @property
    def width(self) -> int:
        """Return roughly how many columns the variable has when it enters linearly."""
        return len(self.category.cells) - 1 if self.category else len(self.encoder.names)

    def as_dummies(self, rows: int) -> "Variable":
        if self.category is None:
            return self
        assert isinstance(self.encoder, Cells)
        check_width(self.encoder.name, self.width, rows)
        coding = self.category.coding(np.arange(len(self.category.cells)))
        return Variable(self.term, Dummies(self.encoder, coding, self.times))


def variables_of(terms: Sequence[Term], level_scan: LevelScan, constant: bool) -> list[Variable]:
    """Return the terms' variables in order. `constant` says that the model already spans one."""
    factors = list({f.text: f for term in terms for f in term.factors}.values())
    number = {factor.text: k for k, factor in enumerate(factors)}
    spanning = frozenset(k for text, k in number.items() if level_scan.kinds[text].spans_constant)
    numbered = tuple(tuple(number[f.text] for f in term.factors) for term in terms)
    variables: list[Variable] = []
    for term, parts in zip(terms, term_parts(numbered, spanning, constant), strict=True):
        for part in parts:
            variables += _variables(term, tuple((factors[k], cut) for k, cut in part), level_scan)
    return variables


def _variables(term: Term, part: Part, level_scan: LevelScan) -> Iterator[Variable]:
    """Yield a variable for each choice of one column from each multi-column factor of `part`."""
    kinds = level_scan.kinds
    categorical = [(f, reduced) for f, reduced in part if kinds[f.text].is_categorical]
    numeric = [(f, reduced) for f, reduced in part if not kinds[f.text].is_categorical]
    choices = [
        [Multiplier(f, field) for field in kinds[f.text].fields[reduced:] or [None]]
        for f, reduced in numeric
    ]
    check_width(term.text, math.prod(map(len, choices)), level_scan.longest)
    factors = {f.text: _factor(f, kinds[f.text], reduced) for f, reduced in categorical}
    if categorical:
        cells = _cells(term, [f for f, _ in categorical], list(factors.values()), level_scan)
    table = ":".join(f.text for f, _ in part) if part and kinds[part[0][0].text].fields else None
    for backwards in product(*choices[::-1]):
        times = Product(backwards[::-1], term.scale)
        if not categorical:
            yield Variable(term, times)
            continue
        named = {multiplier.factor.text: multiplier.name for multiplier in backwards}
        pattern = tuple(factors.get(f.text) or named[f.text] for f, _ in part)
        name = ":".join(entry if isinstance(entry, str) else entry.name for entry in pattern)
        has_slope = bool(numeric) or term.scale != 1
        category = Category(pattern, cells.cells, times.names[0] if has_slope else None, table)
        yield Variable(term, replace(cells, name=name), category, times if has_slope else None)


def _factor(expression: Expression, kind: Kind, reduced: bool) -> Factor:
    from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

    column, marking = expression.marked_column, kind.marking or Marking()
    name = expression.text if column is None else f"C({column})"
    levels = marking.levels or kind.ordered_levels()
    if unlisted := kind.levels - set(levels):
        raise FastIVError(f"{name} does not list the level {min(unlisted, key=str)!r}.")
    contrasts: Any = marking.contrasts
    plain = Factor(name, levels, reduced, is_ordered=bool(marking.levels or kind.orders))
    if contrasts is None:
        return plain
    try:
        contrasts = contrasts() if inspect.isclass(contrasts) else contrasts
        contrasts = contrasts if isinstance(contrasts, Contrasts) else CustomContrasts(contrasts)
        if not isinstance(contrasts, TreatmentContrasts):
            return replace(plain, contrasts=contrasts)
    except (TypeError, ValueError, IndexError) as error:
        raise FastIVError(f"Cannot read the contrasts of {name}: {error}") from None
    base = contrasts.get_drop_field(levels, reduced_rank=False)
    if base not in levels:
        raise FastIVError(f"The base {base!r} of {name} is not a level of the rows used.")
    return replace(plain, base=levels.index(base))


def _cells(
    term: Term, chosen: Sequence[Expression], factors: Sequence[Factor], level_scan: LevelScan
) -> Cells:
    """Return the encoder for the cells of some of a term's categorical factors.

    Only cells that occur among the complete rows get a code.
    """
    key = tuple(f.text for f in term.factors if level_scan.kinds[f.text].is_categorical)
    if len(chosen) == 1:
        found: Any = [(level,) for level in level_scan.kinds[chosen[0].text].levels]
    else:
        places = [key.index(factor.text) for factor in chosen]
        found = [tuple(cell[k] for k in places) for cell in level_scan.cells[key]]
    levels = tuple(factor.levels for factor in factors)
    name = ":".join(factor.name for factor in factors)
    dropped = level_scan.dropped_cells.get(key, ())
    idle = {tuple(cell[key.index(f.text)] for f in chosen) for cell in dropped} - set(found)
    return Cells(name, tuple(chosen), levels, cell_places(found, levels), _idle(name, chosen, idle))


def _idle(name: str, factors: Sequence[Expression], cells: set[tuple[Any, ...]]) -> Cells | None:
    """Return an encoder for the cells that occur only in dropped rows, if there are any."""
    if not cells:
        return None
    levels = tuple(tuple(set(own)) for own in zip(*cells, strict=True))
    return Cells(name, tuple(factors), levels, cell_places(cells, levels))


def ingredient(factor: Expression, level_scan: LevelScan) -> Ingredient:
    kind = level_scan.kinds[factor.text]
    category = _factor(factor, kind, reduced=True) if kind.is_categorical else None
    return Ingredient(factor, category, bool(kind.fields))


def joined(
    term: Term, members: Sequence[Variable], level_scan: LevelScan, *, labelled: bool
) -> Variable:
    """Return one variable for the cells of a categorical interaction, to replace its `members`.

    If `labelled`, it enters linearly through the members' columns. Otherwise it enters through a
    dummy for each cell; these span the same space and are never built.
    """
    factors = [_factor(f, level_scan.kinds[f.text], reduced=False) for f in term.factors]
    cells = _cells(term, term.factors, factors, level_scan)
    categories = [member.category for member in members if member.category]
    reduced = not any(category.spans_constant for category in categories)
    whole = Factor(cells.name, Category(tuple(factors), cells.cells).levels, reduced)
    fixed = _side_by_side(categories, factors, cells) if labelled else None
    codes = np.arange(len(cells.cells))[:, None]
    return Variable(term, cells, Category((whole,), codes, fixed=fixed))


def _side_by_side(categories: list[Category], factors: list[Factor], cells: Cells) -> Coding:
    """Return the coding of the joint `cells` that has all the categories' columns."""
    names, matrices = [factor.name for factor in factors], []
    labels: list[str] = []
    for category in categories:
        code = {tuple(cell): k for k, cell in enumerate(category.cells.tolist())}
        within = cells.cells[:, [names.index(factor.name) for factor in category.factors]]
        coding = category.coding(np.arange(len(code)))
        labels += coding.labels
        matrices.append(coding.as_matrix(len(code))[[code[tuple(c)] for c in within.tolist()]])
    return Coding(tuple(labels), None, np.hstack(matrices))
