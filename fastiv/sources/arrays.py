"""A model given as plain arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._errors import FastIVError, warn
from .._types import Data, Floats
from ..rows.blocks import Block, Layout, Memory
from ..rows.dropping import open_complete
from ..rows.readers import Extension
from ..rows.sample import Sample
from .clusters import cluster_codes
from .columns import Labels, Numbers, Piece, as_numbers
from .conversion import read_column
from .factors import Factor, refuse_unseen
from .frames import check_pairing


@dataclass(frozen=True, eq=False)
class Arrays:
    """A model and its data as arrays: no frame, no parsing and no copy.

    Parameters
    ----------
    y : (n,) or (n, m) array
        Several columns are several outcomes, for `smooth_iv`, `sieve_iv` and `linear_iv`.
    endog, instruments : (n,) or (n, k) array
        A column that appears in both is exogenous. Pass None for both in least squares.
    exog : (n,) or (n, k) array, optional
        Linear controls, without a constant.
    weights : (n,) array, optional
    cluster : (n,) or (n, 2) array of labels, or a list of two, optional
    absorb : (n,) or (n, k) array of labels, or a list of such columns, optional
        Factors whose fixed effects are absorbed.

    Notes
    -----
    The columns are named ``y``, ``x``, ``w`` and ``c``, or ``x1``, ``x2``, ... when there are
    several. For prediction, ``y`` and ``instruments`` may be None. Rows are paired by position:
    pandas objects whose row labels come in different orders are refused, and other differences
    between their labels are warned of.

    Examples
    --------
    >>> data = fi.simulate.benchmark(1000, rng=0).data
    >>> fi.sieve_iv(fi.Arrays(data.y, data.x, data.w)).nobs
    1000
    """

    y: Any
    endog: Any
    instruments: Any
    exog: Any = None
    weights: Any = None
    cluster: Any = None
    absorb: Any = None


def as_numeric(label: str, values: Any) -> np.ndarray:
    """Return `values` as an array of any real type, copying only if it is not one already."""
    array = _as_array(label, values)
    if _holds_labels(values):
        warn(
            f"{label} holds categories or text, which are taken as numbers. Convert them if that "
            "is meant; for dummies, use a formula."
        )
    return array


def _holds_labels(values: Any) -> bool:
    if isinstance(values, pd.DataFrame):
        return any(_holds_labels(column) for _, column in values.items())
    is_column = isinstance(values, pd.Series | pd.Categorical) and values.dtype.kind == "O"
    return is_column and isinstance(read_column("", values), Labels)


def _as_array(label: str, values: Any) -> np.ndarray:
    if type(values).__module__.startswith(("polars", "pyarrow")):
        if hasattr(values, "columns"):
            columns = values.iter_columns() if hasattr(values, "iter_columns") else values.columns
            return np.column_stack([as_numeric(label, column) for column in columns])
        if isinstance(column := read_column(label, values), Numbers):
            return column.array()
    try:
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(float), np.nan)
        array = np.asarray(values)
        if array.dtype.kind == "O":
            array = np.where(pd.isna(array), np.nan, array).astype(float)
    except (TypeError, ValueError):
        raise FastIVError(f"{label} must be a rectangular array of numbers.") from None
    if array.dtype.kind not in "biuf":
        raise FastIVError(f"{label} must hold real numbers, not {array.dtype}.")
    return array


def _columns(label: str, stem: str, values: Any) -> dict[str, Floats]:
    if values is None:
        return {}
    array = as_numeric(label, values)
    if array.ndim not in (1, 2):
        raise FastIVError(f"{label} must have one or two dimensions, not shape {array.shape}.")
    if array.ndim == 1 or array.shape[1] == 1:
        return {stem: array if array.ndim == 1 else array[:, 0]}
    if label == "weights" or array.shape[1] > max(array.shape[0], 8):
        raise FastIVError(f"{label} has shape {array.shape}; observations go in rows.")
    return {f"{stem}{j + 1}": array[:, j] for j in range(array.shape[1])}


def _same(a: Floats, b: Floats) -> bool:
    if len(a) and len(b) and abs(float(a[0]) - float(b[0])) > 0:  # the usual case, at no cost
        return False
    return all(np.array_equal(a[:rows], b[:rows], equal_nan=True) for rows in (16, None))


def _label_columns(stem: str, values: Any) -> dict[str, Any]:
    """Split a column, a table or a list of columns of labels into columns named after `stem`."""
    if values is None:
        return {}
    if isinstance(values, pd.DataFrame):
        columns = [column for _, column in values.items()]
    elif hasattr(values, "columns"):
        columns = list(values.iter_columns() if hasattr(values, "iter_columns") else values.columns)
    elif isinstance(values, np.ndarray) and values.ndim == 2:
        columns = list(values.T)
    elif isinstance(values, list | tuple) and values and all(map(_is_column, values)):
        columns = list(values)
    else:
        columns = [values]
    if not columns or len(columns) > 64:
        raise FastIVError(f"{stem} has {len(columns):,} columns; observations go in rows.")
    if len(columns) == 1:
        return {stem: columns[0]}
    return {f"{stem}{j + 1}": column for j, column in enumerate(columns)}


def _is_column(values: Any) -> bool:
    return hasattr(values, "__len__") and not isinstance(values, str | bytes | tuple)


def _absorbed(arrays: Arrays) -> Piece:
    given = _label_columns("absorb", arrays.absorb)
    return {name: read_column(name, values) for name, values in given.items()}


def _read(arrays: Arrays) -> tuple[Layout, Block]:
    """Return the arrays' layout and rows, leaving out the absorbed factors."""
    ways = _label_columns("cluster", arrays.cluster)
    factors = _label_columns("absorb", arrays.absorb)
    check_pairing({**vars(arrays), **ways, **factors})
    if len(ways) > 2:
        raise FastIVError(f"cluster takes one column of labels or two, not {len(ways)}.")
    outcome, weights = _columns("y", "y", arrays.y), _columns("weights", "weights", arrays.weights)
    regressors, controls = _columns("endog", "x", arrays.endog), _columns("exog", "c", arrays.exog)
    # An instrument that equals a regressor takes its name, which makes that regressor exogenous.
    instruments = {
        next((x for x in regressors if _same(regressors[x], column)), name): column
        for name, column in _columns("instruments", "w", arrays.instruments).items()
    }
    columns = {**outcome, **regressors, **instruments, **controls}
    lengths = {name: len(column) for name, column in {**columns, **weights}.items()}
    codes = {name: cluster_codes(read_column(name, labels)) for name, labels in ways.items()}
    lengths |= {name: len(way) for name, way in codes.items()}
    lengths |= {name: len(f) if hasattr(f, "__len__") else 1 for name, f in factors.items()}
    if len(set(lengths.values())) != 1:
        raise FastIVError(f"The arrays must have the same number of rows, not {lengths}.")
    layout = Layout(
        next(iter(outcome), "y"),
        tuple(regressors),
        tuple(instruments),
        tuple(controls),
        weights="weights" if weights else None,
        clusters=tuple(codes),
        other_outcomes=tuple(outcome)[1:],
    )
    return layout, Block(columns, weights.get("weights"), tuple(codes.values()))


def _headers(arrays: Arrays) -> dict[str, list[Any]]:
    tables = {label: table for label, table in vars(arrays).items() if hasattr(table, "columns")}
    return {label: list(getattr(t, "column_names", t.columns)) for label, t in tables.items()}


@dataclass(frozen=True)
class ArrayReader:
    headers: dict[str, list[Any]]  # by argument, the column names of any frame given to the fit
    absorbed: tuple[Factor, ...] = ()

    def _block(self, data: Data) -> Block:
        arrays = data if isinstance(data, Arrays) else Arrays(None, data, None)
        for label, header in _headers(arrays).items():
            known = self.headers.get(label, header)
            if header != known and set(header) == set(known):
                raise FastIVError(f"The columns of {label} must be in the fit's order: {known}.")
        _, block = _read(arrays)
        piece = _absorbed(arrays) if self.absorbed else {}
        if piece and len(piece) != len(self.absorbed):
            raise FastIVError(f"absorb must have the fit's {len(self.absorbed)} column(s).")
        return block.with_columns({f.name: f.encode(piece) for f in self.absorbed if piece})

    def has(self, data: Data, names: tuple[str, ...]) -> bool:
        return set(names) <= set(self._block(data).columns)

    def table(self, data: Data) -> Data:
        block = self._block(data)
        return {**block.columns, **({} if block.weights is None else {"weights": block.weights})}

    def source(self, data: Data, names: tuple[str, ...], *extensions: Extension) -> Memory:
        block = self._block(data)
        inputs = (name for extension in extensions for name in extension.inputs)
        needed = dict.fromkeys((*names, *inputs))
        if absent := [name for name in needed if name not in block.columns]:
            raise FastIVError(
                f"The fit was made from Arrays, and needs Arrays that hold {', '.join(absent)}."
            )
        piece: Piece = {name: Numbers(column) for name, column in block.columns.items()}
        columns = {name: block[name] for name in names}
        for extension in extensions:
            columns |= extension(piece, partial(_recomputed, piece))
        return Memory(Block(columns, block.weights, block.clusters))

    def columns(self, data: Data, names: tuple[str, ...]) -> dict[str, Floats]:
        columns = dict(self.source(data, names).rows.take(slice(None)).columns)
        if factors := [factor for factor in self.absorbed if factor.name in names]:
            refuse_unseen(factors, _absorbed(data), columns)
        return columns


def _recomputed(piece: Piece, names: tuple[str, ...], replaced: Any) -> dict[str, Floats]:
    return {name: as_numbers(name, replaced.get(name, piece[name])) for name in names}


def outcome_columns(arrays: Arrays) -> dict[str, Floats]:
    return _columns("y", "y", arrays.y)


def read_arrays(
    arrays: Arrays, outcomes: Sequence[int] | None = None, *, keep_singletons: bool = False
) -> Sample:
    """Open the complete rows, with only the `outcomes` at these places if there are several."""
    if arrays.y is None or getattr(arrays.y, "shape", ())[1:] == (0,):
        raise FastIVError("Arrays needs an outcome y for fitting.")
    layout, block = _read(arrays)
    if outcomes and layout.other_outcomes:
        first, *others = (layout.outcomes[place] for place in outcomes)
        unread = set(layout.outcomes) - {first, *others}
        layout = replace(layout, outcome=first, other_outcomes=tuple(others))
        block = replace(block, columns={n: c for n, c in block.columns.items() if n not in unread})
    piece = _absorbed(arrays)
    codes = dict(Factor.of_piece((name,), piece) for name in piece)
    if codes:
        layout = replace(layout, absorbed={factor.name: factor.columns for factor in codes})
        block = block.with_columns({factor.name: column for factor, column in codes.items()})
    reader = ArrayReader(_headers(arrays), tuple(codes))
    return open_complete(layout, Memory(block), reader, keep_singletons=keep_singletons)
