"""Turn a frame into a formula's columns, the same way for every frame that follows."""

import re
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import MAX_COLUMNS
from .._errors import FastIVError, unknown_name
from .._types import Floats
from ..rows.blocks import Layout
from ..sources.frames import is_numeric, level_codes, numeric, observed_levels, refuse_stray_words
from .parsing import Parsed, columns_used, plain_column


@dataclass(frozen=True)
class Plain:
    """One column as it is, or its level codes. No dummies are built."""

    name: str
    column: str
    levels: tuple[Any, ...] | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name,)

    @property
    def inputs(self) -> tuple[str, ...]:
        return (self.column,)

    def encode(self, frame: pd.DataFrame) -> dict[str, Floats]:
        if self.levels is None:
            return {self.name: numeric(self.column, frame[self.column])}
        codes = level_codes(self.column, frame[self.column], self.levels)
        return {self.name: np.where(codes < 0, np.nan, codes)}


@dataclass(frozen=True)
class Transformed:
    """Terms that formulaic evaluates, with the state that it learnt."""

    spec: Any
    names: tuple[str, ...]
    inputs: tuple[str, ...]
    # A term such as I(x - x.mean()), whose value for a row depends on the rows beside it.
    unstable: str | None = None

    def checked(self, frame: pd.DataFrame) -> "Transformed":
        """Look for an unstable term, by encoding some rows alone and among others."""
        if uses_lags(self.spec.formula) or len(frame) < 2:
            return self
        frame = frame.iloc[:: len(frame) // 256 + 1]
        together = np.column_stack([*self.encode(frame).values()])
        ends = {pick(np.nan_to_num(together).sum(axis=1)) for pick in (np.argmin, np.argmax)}
        for row in sorted(ends):
            alone = np.concatenate([*self.encode(frame.iloc[[row]]).values()])
            if not (same := np.isclose(alone, together[row], 1e-9, 1e-12, equal_nan=True)).all():
                return replace(self, unstable=self.names[same.argmin()])
        return replace(self, unstable=None)

    def encode(self, frame: pd.DataFrame) -> dict[str, Floats]:
        frame = frame[list(self.inputs)]
        absent = frame.isna().any(axis=1).to_numpy()
        if absent.any() and not uses_lags(self.spec.formula):
            columns = {name: np.full(len(frame), np.nan) for name in self.names}
            if not absent.all():
                for name, values in self.encode(frame[~absent]).items():
                    columns[name][~absent] = values
            return columns
        matrix = evaluate(self.spec, frame)
        columns = {name: numeric(name, matrix[name]) for name in self.names}
        # formulaic gives a missing category a row of zeros.
        lost = frame[[c for c in frame if not is_numeric(frame[c])]].isna().any(axis=1).to_numpy()
        return {name: np.where(lost, np.nan, values) for name, values in columns.items()}


Encoder = Plain | Transformed


def uses_lags(terms: Any) -> bool:
    return any(re.search(r"\blag\(|\.(shift|diff)\(", str(term)) for term in terms)


def evaluate(spec: Any, frame: pd.DataFrame, known: Any = ()) -> pd.DataFrame:
    from formulaic.errors import DataMismatchWarning

    # formulaic takes only some of pandas' text types for categories.
    text = [
        name for name in frame if frame[name].dtype.kind in "OU" and frame[name].dtype != "category"
    ]
    frame = frame.astype(dict.fromkeys(text, object)) if text else frame
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            return spec.get_model_matrix(frame.reset_index(drop=True), context={})
    except DataMismatchWarning as error:
        raise FastIVError(f"The data hold a level that the fit did not see: {error}") from None
    except Exception as error:  # a formula can run any Python
        if match := re.search(r"name '(\w+)' is not defined", str(error)):
            raise unknown_name(match[1], known or frame.columns) from None
        raise FastIVError(f"Cannot evaluate the formula: {str(error).splitlines()[0]}") from None


def _learn_plain(term: Any, frame: pd.DataFrame) -> Plain:
    name, marked = plain_column(term) or ("", False)
    column = frame[name]
    if not marked and (is_numeric(column) or column.dtype.kind in "cmM"):
        return Plain(name, name)
    column = column.dropna().drop_duplicates()
    if not marked and not isinstance(column.dtype, pd.CategoricalDtype):
        refuse_stray_words(name, column)
    if len(column) > MAX_COLUMNS:
        raise FastIVError(
            f"{name!r} has {len(column):,} levels, and the limit is {MAX_COLUMNS:,}. Merge some."
        )
    return Plain(f"C({name})" if marked else name, name, observed_levels(column))


def _learn_transformed(terms: Any, frame: pd.DataFrame, constant: bool, known: Any) -> Transformed:
    from formulaic import ModelSpec, SimpleFormula
    from formulaic.parser.types import Factor, Term

    inputs = tuple(columns_used(terms, list(frame)))
    for name in inputs:
        marked = any(re.search(rf"C\(`?{re.escape(name)}\b", str(term)) for term in terms)
        column = frame[name]
        if not (marked or is_numeric(column) or column.dtype == "category"):
            refuse_stray_words(name, column.dropna().unique())
    one = [Term([Factor("1", eval_method="literal")])] * constant
    spec = ModelSpec(formula=SimpleFormula([*one, *terms]), na_action="ignore", output="pandas")
    matrix = evaluate(spec, frame[list(inputs)], known)
    return Transformed(matrix.model_spec, tuple(matrix.columns[constant:]), inputs).checked(frame)


def learn_encoders(
    parsed: Parsed, frame: pd.DataFrame, known: Any, weights: str | None, cluster: str | None
) -> tuple[Layout, tuple[Encoder, ...]]:
    """Find the levels and the transforms' state from the complete rows in `frame`."""
    roles: list[list[Encoder]] = []
    for role, terms in enumerate(parsed.roles):
        # Which dummies an interaction needs depends on the terms beside it.
        together = any(len(term.factors) > 1 for term in terms)
        rest = [term for term in terms if together or not plain_column(term)]
        roles.append([_learn_plain(term, frame) for term in terms if term not in rest])
        if rest:
            constant = role > 0 and parsed.intercept
            roles[-1].append(_learn_transformed(rest, frame, constant, known))
    outcome, regressors, instruments, controls = (
        tuple(name for encoder in role for name in encoder.names) for role in roles
    )
    encoders = tuple(encoder for role in roles for encoder in role)
    levels = {e.name: e.levels for e in encoders if isinstance(e, Plain) and e.levels is not None}
    if len(outcome) != 1 or outcome[0] in levels:
        raise FastIVError(f"The outcome {parsed.roles[0][0]} must be one numeric column.")
    for name in (*outcome, *controls):
        if name in regressors + instruments or (name in outcome and name in controls):
            raise FastIVError(
                f"{name!r} has two roles in the formula. A control is its own instrument; an "
                "exogenous variable inside g goes on both sides of the bracket, and nowhere else."
            )
    layout = Layout(
        outcome[0], regressors, instruments, controls, levels, parsed.intercept, weights, cluster
    )
    return layout, encoders
