"""Sort a model's outcomes into batches, each of which can be read as one sample."""

import hashlib
from collections import defaultdict
from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np

from .._errors import FastIVError
from .._types import Data, PanelColumns
from ..sources.arrays import Arrays, outcome_columns
from ..sources.frames import column_names
from ..sources.sampling import Sampling
from ..sources.streams import open_stream
from .evaluation.evaluator import Evaluator
from .evaluation.scanning import Needs
from .lint.terms import lint_endogeneity
from .reading import Model, open_scan, outcome_count
from .syntax.parsing import Term, read_roles

MOST_AT_ONCE = 128  # outcomes in a batch: its moments grow with their square
MOST_OUTCOMES = 100_000


def outcome_batches(model: Model, data: Data | None, panel: PanelColumns) -> list[list[int]]:
    """Return the outcomes' places, in batches whose members are missing in the same rows.

    So each outcome has the rows, the levels and the knots that it would have alone.
    """
    count = outcome_count(model)
    if count <= 1 or not (isinstance(model, Arrays) or data is not None):
        return [[0]]
    if count > MOST_OUTCOMES:
        raise FastIVError(f"There are {count:,} outcomes, and the limit is {MOST_OUTCOMES:,}.")
    if isinstance(model, Arrays):
        keys: list[Hashable] = [_digest(np.isnan(own)) for own in outcome_columns(model).values()]
    else:
        keys = _formula_keys(model, data, panel)
    alike = defaultdict(list)
    for place, key in enumerate(keys):
        alike[key].append(place)
    parts = (np.array_split(own, -(-len(own) // MOST_AT_ONCE)) for own in alike.values())
    return [batch.tolist() for batches in parts for batch in batches]


def _formula_keys(formula: str, data: Data, panel: PanelColumns) -> list[Hashable]:
    """Return each outcome's pattern of missing values, with any warnings that are its own."""
    stream = open_stream(data)
    known = stream.names if stream else column_names(data)
    roles, sampling = read_roles(formula, tuple(known)), Sampling.named(None, None, panel, known)
    factors = tuple(factor for term in roles.outcomes for factor in term.factors)
    scan = open_scan(Needs(factors, sampling.columns, None), stream, data, sampling)
    pieces = scan.reduce(partial(_patterns, roles.outcomes)) or []
    return [
        (*(piece[place] for piece in pieces), lint_endogeneity(roles.with_outcomes([place])))
        for place in range(len(roles.outcomes))
    ]


def _patterns(outcomes: tuple[Term, ...], rows: Evaluator) -> list[list[bytes]]:
    return [[_digest(~Needs(term.factors, (), None).training_rows(rows)) for term in outcomes]]


def _digest(is_missing: Any) -> bytes:
    return hashlib.blake2b(np.packbits(is_missing).tobytes()).digest() if is_missing.any() else b""
