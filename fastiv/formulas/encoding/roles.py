"""Give each side of a formula its variables, in the form that its role needs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ..._checks import MAX_COLUMNS
from ..._errors import FastIVError
from ...rows.blocks import Layout
from ..evaluation.values import check_width
from ..syntax.absorbing import absorb_advice
from ..syntax.parsing import Roles, Term
from .encoders import Encoder, Product
from .level_scan import LevelScan
from .variables import Variable, ingredient, joined, variables_of


class Assigned(NamedTuple):
    layout: Layout
    encoders: tuple[Encoder, ...]


def assign_roles(
    roles: Roles,
    level_scan: LevelScan,
    weights: str | None,
    clusters: tuple[str, ...],
    *,
    as_written: bool = False,
) -> Assigned:
    """Lay out a model. Plain regressors come before computed ones, unless kept `as_written`."""
    outcomes = [_outcome(term, level_scan) for term in roles.outcomes]
    # A control that is also on both sides of the bracket is exogenous either way.
    in_bracket = set(roles.regressors) & set(roles.instruments)
    roles = replace(roles, controls=tuple(t for t in roles.controls if t not in in_bracket))
    controls = _in_order(variables_of(roles.controls, level_scan, roles.intercept))
    constant = roles.intercept or any(v.category and v.category.spans_constant for v in controls)
    regressors, instruments = _bracket(roles, level_scan, constant)
    if as_written:
        regressors.sort(key=lambda variable: roles.regressors.index(variable.term))
    for side in (regressors, instruments):
        _check_size([*side, *controls], level_scan.longest)
    _check_overlap(outcomes, regressors, instruments, controls)

    variables = [*outcomes, *regressors, *instruments, *controls]
    encoders = [v.encoder for v in variables] + [v.times for v in variables if v.times]
    known = {factor: ingredient(factor, level_scan) for factor in roles.factors}
    ingredients = {e: tuple(known[factor] for factor in e.factors) for e in encoders}
    layout = Layout(
        outcome=_names(outcomes)[0],
        other_outcomes=_names(outcomes)[1:],
        regressors=_names(regressors),
        instruments=_names(instruments),
        controls=_names(controls),
        categories={v.encoder.names[0]: v.category for v in variables if v.category},
        intercept=roles.intercept,
        weights=weights,
        clusters=clusters,
        ingredients={name: own for encoder, own in ingredients.items() for name in encoder.names},
    )
    return Assigned(layout, tuple({encoder.names: encoder for encoder in encoders}.values()))


def _outcome(term: Term, level_scan: LevelScan) -> Variable:
    variables = variables_of([term], level_scan, constant=False)
    if len(variables) != 1 or variables[0].category:
        raise FastIVError(f"The outcome {term.text} must be one numeric column.")
    return variables[0]


def _names(variables: Sequence[Variable]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for variable in variables for name in variable.encoder.names))


def _interact(variables: Sequence[Variable]) -> bool:
    return any(len(variable.term.factors) > 1 for variable in variables)


def _is_plain(variable: Variable) -> bool:
    factor = variable.term.factors[0]
    return factor.column is not None or factor.marked_column is not None


def _in_order(variables: list[Variable], *, categories_last: bool = True) -> list[Variable]:
    """Sort plain columns before computed ones, unless there are interactions."""
    if _interact(variables):
        return variables

    def rank(variable: Variable) -> int:
        if not _is_plain(variable):
            return 1
        return 2 if variable.category and categories_last else 0

    return sorted(variables, key=rank)


def _bracket(
    roles: Roles, level_scan: LevelScan, constant: bool
) -> tuple[list[Variable], list[Variable]]:
    """Return the variables of the bracket's regressors and of its instruments.

    A basis takes each variable whole. So an interaction of categories becomes one variable of
    cells, and a slope for each level becomes a column for each.
    """
    shared = set(roles.regressors) & set(roles.instruments)

    def side(terms: tuple[Term, ...]) -> list[Variable]:
        # Where a category has to stand for the constant, both sides pick the same one.
        first = sorted(terms, key=lambda t: (len(t.factors), t not in shared and not constant))
        variables = sorted(
            variables_of(first, level_scan, constant), key=lambda v: terms.index(v.term)
        )
        return _in_order(variables, categories_last=False)

    regressors, instruments = side(roles.regressors), side(roles.instruments)
    exogenous = {factor.text for term in shared for factor in term.factors}
    crossed = [v for v in regressors if v.category and len(v.term.factors) > 1]
    if any(v.times or {f.text for f in v.term.factors} & exogenous for v in crossed):
        regressors = [variable.as_dummies(level_scan.longest) for variable in regressors]
    else:
        regressors = _with_cells(regressors, level_scan, shared, labelled=True)
    excluded = _with_cells([v for v in instruments if v.term not in shared], level_scan, shared)
    both = excluded + [variable for variable in regressors if variable.term in shared]
    place = {variable.term: k for k, variable in enumerate(instruments)}
    return regressors, sorted(both, key=lambda variable: place.get(variable.term, len(place)))


def _with_cells(
    variables: list[Variable], level_scan: LevelScan, shared: set[Term], *, labelled: bool = False
) -> list[Variable]:
    """Join each interaction of categories and its lower-order terms into one variable of cells.

    Categories that are not saturated, or that multiply a numeric column, become separate dummies.
    """

    def is_saturated(variable: Variable) -> bool:
        return (
            variable.category is not None
            and not variable.times
            and variable.category.fits_each_cell
        )

    def texts(variable: Variable) -> set[str]:
        return {factor.text for factor in variable.encoder.factors}

    free = [v for v in variables if is_saturated(v) and v.term not in shared]
    taken: dict[Variable, Variable | None] = {}
    for term in reversed(dict.fromkeys(v.term for v in free if len(v.term.factors) > 1)):
        within = {factor.text for factor in term.factors}
        members = [v for v in free if v not in taken and texts(v) <= within]
        if any(member.term == term for member in members):
            taken |= dict.fromkeys(members)
            taken[members[0]] = joined(term, members, level_scan, labelled=labelled)
    kept = (taken.get(variable, variable) for variable in variables)
    return [
        v if is_saturated(v) else v.as_dummies(level_scan.longest) for v in kept if v is not None
    ]


def _check_size(variables: list[Variable], rows: int) -> None:
    columns = sum(variable.width for variable in variables)
    # A category of the bracket may go to a kernel or a bound, and so never become columns.
    largest = max((variable.width for variable in variables if variable.category), default=0)
    if columns - largest > MAX_COLUMNS:
        widest = max(variables, key=lambda variable: variable.width)
        advice = (
            f" {absorb_advice(widest.term.text)}" if widest.category and not widest.times else ""
        )
        raise FastIVError(
            f"The model would have {columns:,} columns, and the limit is {MAX_COLUMNS:,}. Use "
            f"fewer terms.{advice}"
        )
    computed = sum(len(v.encoder.names) for v in variables if not _is_stored(v.encoder))
    check_width("The formula's terms", computed, rows)


def _is_stored(encoder: Encoder) -> bool:
    is_single_factor = isinstance(encoder, Product) and len(encoder.factors) == 1
    return is_single_factor and encoder.factors[0].column is not None


def _check_overlap(
    outcomes: list[Variable],
    regressors: list[Variable],
    instruments: list[Variable],
    controls: list[Variable],
) -> None:
    # `w * C(g)` expands to include C(g), which may harmlessly be a control too.
    has_interactions = _interact([*instruments, *controls])
    asked = [v for v in instruments if not (v.category and has_interactions)]
    bracket = {*_names(regressors), *_names(asked)}
    twice = [name for name in _names([*outcomes, *controls]) if name in bracket]
    twice += [name for name in _names(outcomes) if name in _names(controls)]
    if twice:
        raise FastIVError(
            f"{twice[0]!r} has two roles in the formula. A control is its own instrument; an "
            "exogenous variable inside g goes on both sides of the bracket."
        )
