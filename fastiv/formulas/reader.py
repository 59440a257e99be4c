"""Read new data with the encoders and transforms of a fitted formula."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._errors import warn
from .._types import Data, Floats
from ..rows.blocks import Block, Memory, Source
from ..rows.readers import Extension
from ..rows.sample import needs_memory
from ..sources.clusters import stream_labels
from ..sources.columns import Piece, as_numbers
from ..sources.factors import Factor, refuse_unseen
from ..sources.frames import check_names, column_names, read_columns
from ..sources.panel import Panel
from ..sources.sampling import Coding, Sampling
from ..sources.streams import Encoded, Stream, open_stream
from .encoding.encoders import UNSEEN, Cells, Dummies, Encoder, Product
from .evaluation.categoricals import Orders, with_orders
from .evaluation.evaluator import Evaluator, State
from .evaluation.lags import IN_ORDER
from .evaluation.scanning import Needs, store_instead
from .syntax.expressions import SPLINES, Expression


@dataclass(frozen=True)
class FormulaReader:
    encoders: tuple[Encoder, ...]
    state: State
    orders: Orders
    sampling: Sampling
    absorbed: tuple[Factor, ...]
    instrument_factors: tuple[Factor, ...] = ()

    def _absorbed(self, names: tuple[str, ...]) -> list[Factor]:
        factors = (*self.absorbed, *self.instrument_factors)
        return [factor for factor in factors if factor.name in names]

    def _needed(self, names: tuple[str, ...]) -> list[Encoder]:
        wanted = set(names)
        return [encoder for encoder in self.encoders if not wanted.isdisjoint(encoder.names)]

    def _factors(self, names: tuple[str, ...]) -> list[Expression]:
        return list(dict.fromkeys(f for encoder in self._needed(names) for f in encoder.factors))

    def _inputs(self, names: tuple[str, ...]) -> list[str]:
        factors: list[Expression | Factor] = [*self._factors(names), *self._absorbed(names)]
        read = [column for factor in factors for column in factor.columns]
        panel = self._panel(names)
        return list(dict.fromkeys([*read, *(panel.columns if panel else ())]))

    def _panel(self, names: tuple[str, ...]) -> Panel | None:
        """Return the panel, if these columns depend on it."""
        is_needed = any(own.words & {*IN_ORDER, "groupby"} for own in self._factors(names))
        return self.sampling.panel if is_needed else None

    def has(self, data: Data, names: tuple[str, ...]) -> bool:
        stream = open_stream(data)
        return set(self._inputs(names)) <= set(stream.names if stream else column_names(data))

    def columns(self, data: Data, names: tuple[str, ...]) -> dict[str, Floats]:
        if open_stream(data):
            raise needs_memory("A value for each row")
        coding = Coding(Sampling(panel=self._panel(names)))
        rows = self._new_rows(read_columns(data, self._inputs(names)), names, coding)
        columns = dict(self.block(rows, names).take(slice(None)).columns)
        refuse_unseen(self._absorbed(names), rows.piece, columns)
        return columns

    def table(self, data: Data) -> Data:
        return data

    def source(self, data: Data, names: tuple[str, ...], *extensions: Extension) -> Source:
        stream = open_stream(data)
        known = stream.names if stream else column_names(data)
        further = [name for extension in extensions for name in extension.inputs]
        sampling = self.sampling.within(known)
        inputs = list(dict.fromkeys([*self._inputs(names), *further, *sampling.columns]))
        if stream is not None:
            check_names(inputs, known)
            coding = sampling.on_stream(stream, stream_labels(stream, sampling.labelled))
            return Encoded(stream, inputs, partial(self._new_piece, names, coding, extensions))
        coding = Coding(sampling)
        rows = self._new_rows(read_columns(data, inputs), names, coding)
        return Memory(self._extended(self.block(rows, names, coding=coding), rows, extensions))

    def _extended(self, block: Block, rows: Evaluator, extensions: tuple[Extension, ...]) -> Block:
        for extension in extensions:
            block = block.with_columns(extension(rows.piece, partial(self._recomputed, rows)))
        return block

    def _recomputed(self, rows: Evaluator, names: tuple[str, ...], replaced: Any) -> Any:
        moved = rows.replacing(with_orders(replaced, self.orders), self._factors(names))
        return self.block(moved, names).columns

    def _evaluator(self, piece: Piece, coding: Coding) -> Evaluator:
        panel = coding.panel_rows(piece)
        return Evaluator(with_orders(piece, self.orders), self.state, panel=panel)

    def _new_rows(self, piece: Piece, names: tuple[str, ...], coding: Coding) -> Evaluator:
        rows, factors = self._evaluator(piece, coding), self._factors(names)
        if any(factor.words & SPLINES for factor in factors):  # knots span only the complete rows
            sampling = self.sampling.within(list(piece))
            needs = Needs(tuple(factors), sampling.columns, sampling.weights)
            rows.training_rows = needs.training_rows(rows)
        for factor in factors:
            if rows.reads_other_rows(factor, but_lags=True):
                warn(
                    f"{factor.text} is computed afresh from these rows. Store it as a column, or "
                    "for a mean use center or scale."
                )
        return rows

    def fitted_piece(
        self, names: tuple[str, ...], extra: tuple[str, ...], coding: Coding, piece: Piece
    ) -> Block:
        """Encode a piece of the fit's own stream."""
        return self.block(self._evaluator(piece, coding), names, extra, coding=coding)

    def fitted_stream(
        self,
        stream: Stream,
        others: tuple[str, ...],
        names: tuple[str, ...],
        coding: Coding,
        unread: Collection[str],
    ) -> Encoded:
        """Read the fit's own stream without the model's `unread` columns.

        `others` names the data's further columns that each piece needs, such as the weights.
        """
        names = tuple(name for name in names if name not in unread)
        inputs = list(dict.fromkeys([*self._inputs(names), *others]))
        return Encoded(stream, inputs, partial(self.fitted_piece, names, (), coding))

    def _new_piece(self, names: Any, coding: Coding, extensions: Any, piece: Piece) -> Block:
        """Encode a piece of another stream, in which no factor may depend on other rows."""
        rows = self._evaluator(piece, coding)
        for factor in self._factors(names):
            if rows.reads_other_rows(factor):
                raise store_instead(factor.text)
        return self._extended(self.block(rows, names, coding=coding), rows, extensions)

    def block(
        self,
        rows: Evaluator,
        names: tuple[str, ...],
        extra: tuple[str, ...] = (),
        *,
        coding: Coding | None = None,
        factor_codes: Mapping[str, Any] | None = None,
    ) -> Block:
        """Encode the columns `names` and `extra` of some rows as a block.

        With a `coding`, the block has any weights, clusters and positions in a panel. A fit in
        memory passes the absorbed factors' `factor_codes`, which it found along with their levels.
        """
        piece = rows.piece
        weight = coding.sampling.weights if coding else None
        weights = None if weight is None else as_numbers(weight, piece[weight])
        clusters = coding.clusters(piece, rows.panel) if coding else ()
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
        block = block.with_columns(coding.positions(rows.panel) if coding else {})
        others = (*extra, *(column for factor in absorbed for column in factor.columns))
        _refuse_or_blank_unseen(coded, block, rows, self._factors(names), others)
        return block


def _refuse_or_blank_unseen(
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
