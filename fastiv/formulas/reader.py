"""Read new data with the encoders and transforms of a fitted formula."""

from collections.abc import Container, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._errors import warn
from .._types import Data, Floats
from ..rows.blocks import Block, Memory, Source
from ..rows.sample import Extension, needs_memory
from ..sources.clusters import cluster_codes, stream_labels
from ..sources.columns import Piece, as_numbers, level_codes
from ..sources.factors import Factor, refuse_unseen
from ..sources.frames import check_names, column_names, read_columns
from ..sources.streams import Encoded, open_stream
from .encoding.encoders import UNSEEN, Cells, Dummies, Encoder, Product
from .evaluation.categoricals import Orders, with_orders
from .evaluation.evaluator import Evaluator, State
from .evaluation.scanning import Needs, store_instead
from .syntax.expressions import SPLINES, Expression


@dataclass(frozen=True)
class FormulaReader:
    encoders: tuple[Encoder, ...]
    state: State
    orders: Orders
    weights: str | None
    clusters: tuple[str, ...]
    absorbed: tuple[Factor, ...]

    def _absorbed(self, names: tuple[str, ...]) -> list[Factor]:
        return [factor for factor in self.absorbed if factor.name in names]

    def _needed(self, names: tuple[str, ...]) -> list[Encoder]:
        wanted = set(names)
        return [encoder for encoder in self.encoders if not wanted.isdisjoint(encoder.names)]

    def _factors(self, names: tuple[str, ...]) -> list[Expression]:
        return list(dict.fromkeys(f for encoder in self._needed(names) for f in encoder.factors))

    def _inputs(self, names: tuple[str, ...]) -> list[str]:
        factors: list[Expression | Factor] = [*self._factors(names), *self._absorbed(names)]
        return list(dict.fromkeys(column for factor in factors for column in factor.columns))

    def _design(self, known: Container[str]) -> tuple[str, ...]:
        """Return the names of the weight and cluster columns that are among the `known` ones."""
        return tuple(name for name in (self.weights, *self.clusters) if name and name in known)

    def has(self, data: Data, names: tuple[str, ...]) -> bool:
        stream = open_stream(data)
        return set(self._inputs(names)) <= set(stream.names if stream else column_names(data))

    def columns(self, data: Data, names: tuple[str, ...]) -> dict[str, Floats]:
        if open_stream(data):
            raise needs_memory("A value for each row")
        rows = self._new_rows(read_columns(data, self._inputs(names)), names)
        columns = dict(self.block(rows, names).take(slice(None)).columns)
        refuse_unseen(self._absorbed(names), rows.piece, columns)
        return columns

    def table(self, data: Data) -> Data:
        return data

    def source(self, data: Data, names: tuple[str, ...], *extensions: Extension) -> Source:
        stream = open_stream(data)
        known = stream.names if stream else column_names(data)
        further = [name for extension in extensions for name in extension.inputs]
        inputs = list(dict.fromkeys([*self._inputs(names), *further, *self._design(known)]))
        if stream is not None:
            check_names(inputs, known)
            labels = stream_labels(stream, [name for name in self.clusters if name in inputs])
            return Encoded(stream, inputs, partial(self._new_piece, names, labels, extensions))
        rows = self._new_rows(read_columns(data, inputs), names)
        return Memory(self._extended(self.block(rows, names, with_design=True), rows, extensions))

    def _extended(self, block: Block, rows: Evaluator, extensions: tuple[Extension, ...]) -> Block:
        for extension in extensions:
            block = block.with_columns(extension(rows.piece, partial(self._recomputed, rows)))
        return block

    def _recomputed(self, rows: Evaluator, names: tuple[str, ...], replaced: Any) -> Any:
        moved = rows.replacing(with_orders(replaced, self.orders), self._factors(names))
        return self.block(moved, names).columns

    def _new_rows(self, piece: Piece, names: tuple[str, ...]) -> Evaluator:
        rows, factors = Evaluator(with_orders(piece, self.orders), self.state), self._factors(names)
        if any(factor.words & SPLINES for factor in factors):  # knots span only the complete rows
            weights = self.weights if self.weights in piece else None
            needs = Needs(tuple(factors), self._design(piece), weights)
            rows.training_rows = needs.training_rows(rows)
        for factor in factors:
            if rows.reads_other_rows(factor, but_lags=True):
                warn(
                    f"{factor.text} is computed afresh from these rows. Use center or scale, or "
                    "store it as a column."
                )
        return rows

    def fitted_piece(
        self,
        names: tuple[str, ...],
        extra: tuple[str, ...],
        labels: Mapping[str, pd.Index],
        piece: Piece,
    ) -> Block:
        """Encode a piece of the fit's own stream. `labels` holds each cluster column's."""
        rows = Evaluator(with_orders(piece, self.orders), self.state)
        return self.block(rows, names, extra, with_design=True, labels=labels)

    def _new_piece(self, names: Any, labels: Any, extensions: Any, piece: Piece) -> Block:
        """Encode a piece of another stream, in which no factor may depend on other rows."""
        rows = Evaluator(with_orders(piece, self.orders), self.state)
        for factor in self._factors(names):
            if rows.reads_other_rows(factor):
                raise store_instead(factor.text)
        block = self.block(rows, names, with_design=True, labels=labels)
        return self._extended(block, rows, extensions)

    def block(
        self,
        rows: Evaluator,
        names: tuple[str, ...],
        extra: tuple[str, ...] = (),
        *,
        with_design: bool = False,
        labels: Mapping[str, pd.Index] | None = None,
        factor_codes: Mapping[str, Any] | None = None,
    ) -> Block:
        """Encode the columns `names` and `extra` of some rows as a block.

        If `with_design`, the block includes any weights and clusters. A stream passes the clusters'
        `labels`. A fit in memory passes the absorbed factors' `factor_codes`, which it found along
        with their levels.
        """
        piece, weights = rows.piece, None
        if with_design and self.weights in piece:
            weights = as_numbers(self.weights, piece[self.weights])
        clusters = tuple(
            level_codes(name, piece[name], labels[name]) if labels else cluster_codes(piece[name])
            for name in self.clusters
            if with_design and name in piece
        )
        columns = {name: as_numbers(name, piece[name]) for name in extra}
        absorbed = self._absorbed(names)
        columns |= factor_codes or {factor.name: factor.encode(piece) for factor in absorbed}
        coded = {}
        for encoder in self._needed(names):
            if isinstance(encoder, Product):
                columns[encoder.names[0]] = encoder.encode(rows)
                continue
            cells = encoder if isinstance(encoder, Cells) else encoder.cells
            coded[cells] = codes = cells.encode(rows)
            built = encoder.encode(rows, codes) if isinstance(encoder, Dummies) else [codes]
            columns.update(zip(encoder.names, built, strict=True))
        block = Block({name: columns[name] for name in (*extra, *names)}, weights, clusters)
        others = (*extra, *(column for factor in absorbed for column in factor.columns))
        _settle_unseen(coded, block, rows, self._factors(names), others)
        return block


def _settle_unseen(
    coded: dict[Cells, Floats], block: Block, rows: Evaluator, factors: Any, extra: Any
) -> None:
    """Raise an error for an unseen level in a row that would be used; elsewhere set it to NaN."""
    for cells, codes in coded.items():
        unseen = np.flatnonzero(codes == UNSEEN)
        if not len(unseen):
            continue
        others = block.take(unseen)
        used = np.nan_to_num(others.row_weights()) != 0
        for clusters in others.clusters:
            used &= clusters >= 0
        for value in (*map(rows.factor, factors), *(rows.piece[name] for name in extra)):
            used &= ~value.take(unseen).missing()
        if used.any():
            raise cells.unseen(rows, unseen[used.argmax()])
        codes[unseen] = np.nan
