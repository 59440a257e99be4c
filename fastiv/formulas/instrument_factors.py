"""Take the categories with many levels out of a formula's instruments, to be absorbed instead."""

from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from .._errors import FastIVError
from ..sources.clusters import stream_labels
from ..sources.columns import Labels, refuse_stray_words
from ..sources.factors import Factor
from .evaluation.scanning import Scan
from .syntax.parsing import Roles, Term

PROBED_LEVELS = 100


class Lifted(NamedTuple):
    roles: Roles  # without those instruments
    factors: dict[Factor, Any]  # each with its rows' codes, if they are in memory


def lift_factors(roles: Roles, scan: Scan, most_levels: int) -> Lifted:
    """Remove the categorical excluded instruments that have more than `most_levels` levels.

    An interaction of categories counts its cells, and takes its lower-order terms with it. Nothing
    is removed if the rest of the formula needs the dummies of one of these instruments.
    """
    categories = {term: own for term in roles.excluded if (own := _columns(term, scan))}
    encoded = _encoded(list(dict.fromkeys(categories.values())), scan) if categories else {}
    bare = {factor.column for term in categories for factor in term.factors}

    def has_plain_labels(factor: Factor) -> bool:
        pairs = zip(factor.columns, factor.levels, strict=True)
        return all(_are_names(column, levels) for column, levels in pairs if column in bare)

    factors = {
        factor: codes
        for factor, codes in encoded.items()
        if factor.unseen > most_levels and has_plain_labels(factor)
    }
    if not factors:
        return Lifted(roles, {})
    cells = [set(factor.columns) for factor in factors]
    held = [term for term, own in categories.items() if any(set(own) <= c for c in cells)]
    rest = replace(roles, instruments=tuple(t for t in roles.instruments if t not in held))
    if any(own <= _read_by(term) for term in rest.terms for own in cells):
        return Lifted(roles, {})
    finest = (f for f in factors if not any(set(f.columns) < other for other in cells))
    return Lifted(rest, {factor: factors[factor] for factor in finest})


def _read_by(term: Term) -> set[str]:
    """Return the columns that a term uses directly, as x or as C(x)."""
    return {factor.marked_column or factor.column or "" for factor in term.factors}


def _columns(term: Term, scan: Scan) -> tuple[str, ...]:
    """Return a term's columns if all its factors are categorical columns, and else ()."""

    def is_labelled(name: str) -> bool:
        if scan.stream:
            return not scan.stream.is_numeric(name)
        return scan.whole is not None and isinstance(scan.whole.piece[name], Labels)

    columns = [factor.marked_column or factor.column or "" for factor in term.factors]
    are_categories = all(
        f.marked_column or (f.column and is_labelled(f.column)) for f in term.factors
    )
    return tuple(columns) if are_categories and term.scale == 1 else ()


def _are_names(column: str, levels: pd.Index) -> bool:
    """Return whether these are plain labels. Dates, and numbers in text, need the level scan."""
    if levels.inferred_type != "string":
        return levels.inferred_type in ("integer", "boolean")
    try:
        refuse_stray_words(column, levels[:PROBED_LEVELS])
    except FastIVError:
        return False
    return True


def _encoded(cells: list[tuple[str, ...]], scan: Scan) -> dict[Factor, Any]:
    if scan.stream is None:
        assert scan.whole is not None
        return dict(Factor.of_piece(columns, scan.whole.piece) for columns in cells)
    labels = stream_labels(scan.stream, list(dict.fromkeys(n for own in cells for n in own)))
    return {Factor.of_stream(columns, scan.stream, labels): None for columns in cells}
