"""Keep a categorical's type and level order through a formula's code, in a fit and on new data."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...sources.columns import Column, Labels, Numbers, Piece, unseen_level
from ..syntax.expressions import Expression

Orders = Mapping[str, Labels]  # by column, with levels and no rows


def is_category(value: Any) -> bool:
    return isinstance(value, Labels) and value.sort == "category"


def in_order(labels: Labels) -> Labels:
    """Return the labels with their levels as declared or sorted, not in order of appearance."""
    if labels.ordered:
        return labels
    labels = labels.compact()
    order = labels.levels.argsort()
    codes = np.append(order.argsort(), -1)[labels.codes]
    return replace(labels, codes=codes, levels=labels.levels[order])


def relabelled(column: Column, like: Labels) -> Labels:
    """Recode a column to the levels of `like`, followed by any new levels, which are unranked."""
    labels = column.labels().compact()
    places = labels.level_places(like.levels)
    is_new = places[:-1] < 0
    if not is_new.any():
        return replace(like, codes=places[labels.codes])
    places[:-1][is_new] = len(like.levels) + np.arange(is_new.sum())
    levels = pd.Index([*like.levels, *labels.levels[is_new]], dtype=object, tupleize_cols=False)
    return replace(like, codes=places[labels.codes], levels=levels)


def of_the_same_kind(result: Any, owner: Labels) -> Any:
    """Give `result` the levels of `owner`, from which it came by moving or replacing values.

    Text that was recoded as numbers stays numeric.
    """
    is_recoded = isinstance(result, Numbers) and owner.levels.inferred_type == "string"
    if is_recoded or not isinstance(result, Column):
        return result
    return relabelled(result, owner)


def orders_used(factors: Iterable[Expression], piece: Piece) -> dict[str, Labels]:
    """Return, by column, the level orders on which these factors' values depend."""
    orders = {}
    for factor in factors:
        for name in factor.columns:
            column = piece[name]
            if isinstance(column, Labels) and (
                "cat" in factor.words or (column.ranked and factor.uses_order)
            ):
                orders[name] = replace(in_order(column).take([]), ordered=True)
    return orders


def with_orders(piece: Piece, orders: Orders) -> Piece:
    """Recode new rows so that their levels are in the fit's order, however they are stored."""
    known = {name: relabelled(piece[name], orders[name]) for name in orders if name in piece}
    for name, labels in known.items():
        if len(labels.levels) > len(orders[name].levels):
            raise unseen_level(name, labels.levels[-1])
    return piece | known
