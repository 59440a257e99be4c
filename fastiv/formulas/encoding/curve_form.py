"""Encode a curve's bracket: its products, and its functionally dependent regressors."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

from ...rows.blocks import Form, Layout
from ..syntax.expressions import Expression, lookup
from ..syntax.parsing import Roles
from .encoders import Multiplier, Product
from .level_scan import LevelScan
from .products import with_varying_coefficients
from .roles import Assigned, assign_roles


def assign_curve_roles(
    roles: Roles,
    level_scan: LevelScan,
    weights: str | None,
    clusters: tuple[str, ...],
    whole: Sequence[str],
) -> Assigned:
    """Lay out a model whose bracket is a curve, and find the curve's `Form`.

    The products in `whole` stay single regressors.
    """
    rewritten = with_varying_coefficients(roles, level_scan, whole)
    layout, encoders = assign_roles(
        rewritten.roles,
        rewritten.level_scan,
        weights,
        clusters,
        as_written=bool(rewritten.products),
    )

    def names_of(factor: Expression) -> list[str]:
        bracket = dict.fromkeys((*layout.regressors, *layout.instruments))
        return [n for n in bracket if [i.expression for i in layout.ingredients[n]] == [factor]]

    derived, sources = _dependent(layout)
    form = Form(
        products=tuple(
            own for factors in rewritten.products for own in product(*map(names_of, factors))
        ),
        linear=tuple(name for factor in rewritten.linear for name in names_of(factor)),
        derived=derived,
        sources=sources,
    )
    added = (Product((Multiplier(lookup(n)),)) for n in sources if n not in layout.ingredients)
    return Assigned(replace(layout, form=form), (*encoders, *added))


def _dependent(layout: Layout) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the functionally dependent regressors, and the columns they are computed from.

    A group of regressors is dependent if it outnumbers the columns that it reads, as x and x² do.
    """
    groups: list[tuple[list[str], list[str]]] = []  # regressors, and the columns that they read
    for name in layout.regressors:
        factors = [own.expression for own in layout.ingredients[name]]
        columns = [column for factor in factors for column in factor.columns]
        is_plain = all(f.is_row_by_row and f.numeric_columns == set(f.columns) for f in factors)
        if name in layout.levels or not is_plain:
            continue
        linked = [group for group in groups if set(group[1]) & set(columns)]
        names = [other for group in linked for other in group[0]] + [name]
        read = [column for group in linked for column in group[1]] + columns
        groups = [g for g in groups if g not in linked] + [(names, list(dict.fromkeys(read)))]
    dependent = [(names, read) for names, read in groups if len(names) > len(read)]
    sources = tuple(column for _, read in dependent for column in read)
    return tuple(name for names, _ in dependent for name in names if name not in sources), sources
