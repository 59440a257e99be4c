"""Rows as the sampling units, sorted so that neighbours have the same non-zero columns.

As in `resamples.Units`, b is the instruments and z = [regressors, outcome]. The design called
`regressors` here is z.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from fastiv_ext import kernels

from ..._checks import fits_in_memory
from ..._pool import sum_over
from ..._types import Floats, Indices
from ...bases.axis import Axis, code_term
from ...bases.design import Design
from ...moments.powers import by_function, grams
from ...rows.blocks import Block
from .resamples import BATCH, Counts, batches_of

PREPARED = 1 << 24  # values that may be held from pass to pass


class _Batch(NamedTuple):
    """A batch of sorted rows, in runs of consecutive rows with the same non-zero columns."""

    runs: Indices  # where each starts, and the last ends
    values: Floats  # variable × row. The last ones are those of z
    b_at: Indices  # by run: the columns of b that are not zero
    z_at: Indices  # likewise for z


class _Products(NamedTuple):
    """The products of variables to be summed, and each one's place in a flat array of sums."""

    pairs: Indices  # of variables
    places: Indices  # run × pair
    size: int


def _cells(axis: Axis, rows: Block) -> Indices:
    """Return the segment of the axis in which each row lies."""
    term = (*axis.cells(rows[axis.name]), *code_term(0, 1)[3:])
    return kernels.sparse_rows([[term]], len(rows))[0][:, 0]


def _runs(columns: Indices) -> Indices:
    """Return where each run of equal rows starts, and where the last ends."""
    changes = (columns[1:] != columns[:-1]).any(axis=1)
    return np.concatenate([[0], np.flatnonzero(changes) + 1, [len(columns)]])


class _SortedRows(ABC):
    """The `Units` for single rows. Subclasses say which products of variables are summed."""

    def __init__(
        self, rows: Block, instruments: Design, regressors: Design, needs_gram: bool
    ) -> None:
        """Sort the rows by knot cell. Without `needs_gram`, b's Gram matrix is not summed."""
        self.instruments, self.regressors = instruments, regressors
        self.count, self.needs_gram = len(rows), needs_gram
        key = np.zeros(len(rows), dtype=np.int64)
        for axis in (instruments + regressors).axes:
            if axis.step:
                key = key * axis.segments + _cells(axis, rows)
        is_short = key.min() >= 0 and key.max() < 1 << 16  # then NumPy sorts in linear time
        self.order = np.argsort(key.astype(np.uint16) if is_short else key, kind="stable")
        self.rows, self.batches = rows, batches_of(len(rows))
        width = len(self._read(rows.take(slice(1))).values)
        fits_in_memory(BATCH * width**2, "The pairs bootstrap", "Use bootstrap='multiplier'.")
        self.is_prepared = len(rows) * width <= PREPARED
        self._prepared: dict[int, tuple[_Batch, list[_Products]]] = {}

    def _prepare(self, b: int) -> tuple[_Batch, list[_Products]]:
        """Return batch b, with the products to be summed for the moments and for the scores."""
        if b in self._prepared:
            return self._prepared[b]
        batch = self._read(self.rows.take(self.order[self.batches[b]]))
        products = [self._products(batch, of_scores=kind) for kind in (False, True)]
        if self.is_prepared and products[0].places.size <= batch.values.size:
            self._prepared[b] = batch, products
        return batch, products

    @abstractmethod
    def _read(self, block: Block) -> _Batch: ...

    @abstractmethod
    def _products(self, batch: _Batch, *, of_scores: bool) -> _Products:
        """List the products to sum: weighted for b [z, b]′, or doubly weighted for b b′."""

    def _total(self, counts: Counts, coefficients: Floats | None) -> Floats:
        """Sum the products over each resample.

        With `coefficients`, each count is multiplied by the squared residual.
        """
        from fastiv_ext.resampling import counted_sums

        of_scores = coefficients is not None
        slopes = np.empty((0, 0)) if coefficients is None else np.ascontiguousarray(coefficients)

        def of_batch(b: int) -> Floats:
            batch, products = self._prepare(b)
            pairs, places, size = products[of_scores]
            columns = batch.z_at if of_scores else batch.z_at[:, :0]
            pairs, places, columns = map(np.ascontiguousarray, (pairs, places, columns))
            rows = counts.of(b), batch.runs, batch.values
            return counted_sums(*rows, pairs, places, size, columns, slopes)

        return sum_over(of_batch, range(len(self.batches)))


class RowUnits(_SortedRows):
    """Row resampling for any bases.

    The variables are the non-zero entries of weight × b, of b, and of z.
    """

    def _read(self, block: Block) -> _Batch:
        b_at, b_values = kernels.sparse_rows(self.instruments.bind(block), len(block))
        z_at, z_values = kernels.sparse_rows(self.regressors.bind(block), len(block))
        runs = _runs(np.hstack([b_at, z_at]))
        weighted = [] if block.weights is None else [block.weigh(b_values.T)]
        values = np.ascontiguousarray(np.vstack([*weighted, b_values.T, z_values.T]))
        return _Batch(runs, values, b_at[runs[:-1]], z_at[runs[:-1]])

    def _products(self, batch: _Batch, *, of_scores: bool) -> _Products:
        height, width = self.instruments.full_size, self.regressors.full_size
        first_z = len(batch.values) - batch.z_at.shape[1]
        first_plain = first_z - batch.b_at.shape[1]
        i, j = np.triu_indices(batch.b_at.shape[1])
        in_gram = batch.b_at[:, i] * height + batch.b_at[:, j]
        if of_scores:
            return _Products(np.column_stack([i, j]), in_gram, height**2)
        k, m = np.indices((batch.b_at.shape[1], batch.z_at.shape[1])).reshape(2, -1)
        pairs = np.column_stack([k, first_z + m])
        places = height**2 + batch.b_at[:, k] * width + batch.z_at[:, m]
        if self.needs_gram:
            pairs = np.vstack([pairs, np.column_stack([i, first_plain + j])])
            places = np.hstack([places, in_gram])
        return _Products(pairs, places, height * (height + width))

    def _symmetric(self, flat: Floats) -> Floats:
        upper, keep = flat.reshape(len(flat), self.instruments.full_size, -1), self.instruments.keep
        return (upper + np.triu(upper, 1).swapaxes(1, 2))[:, keep][:, :, keep]

    def sums(self, counts: Counts) -> Floats:
        height = self.instruments.full_size
        gram, cross = np.split(self._total(counts, None), [height**2], axis=1)
        cross = cross.reshape(len(cross), height, -1)
        cross = cross[:, self.instruments.keep][:, :, self.regressors.keep]
        return np.concatenate([cross, self._symmetric(gram)], axis=2)

    def squares(self, counts: Counts, coefficients: Floats) -> Floats:
        return self._symmetric(self._total(counts, self.regressors.expand(coefficients.T).T))


class PowerUnits(_SortedRows):
    """Row resampling by power sums, for one instrument and one regressor.

    Let t be the position within w's knot cell. A product of two of b's functions is a polynomial in
    t, so the powers of t stand for them in far fewer sums.

    The variables are weight × tᵏ (k < order), tᵏ (k < order), and the non-zero entries of z.
    """

    @property
    def _axis(self) -> Axis:
        return self.instruments.axes[0]

    @property
    def _order(self) -> int:
        return self._axis.table.shape[1]

    def _read(self, block: Block) -> _Batch:
        monomials = np.eye(self._order, 8)[None, :, : -(-self._order // 4) * 4].copy()
        term = (*self._axis.cells(block[self._axis.name]), monomials, self._order, 1)
        cells, powers = kernels.sparse_rows([[term]], len(block))
        z_at, z_values = kernels.sparse_rows(self.regressors.bind(block), len(block))
        runs = _runs(np.column_stack([cells[:, 0], z_at[:, 0]]))
        weighted = [] if block.weights is None else [block.weigh(powers.T)]
        values = np.ascontiguousarray(np.vstack([*weighted, powers.T, z_values.T]))
        return _Batch(runs, values, cells[runs[:-1], :1], z_at[runs[:-1]])

    def _products(self, batch: _Batch, *, of_scores: bool) -> _Products:
        order, cells, width = self._order, self._axis.segments, self.regressors.full_size
        first_z, degrees = len(batch.values) - batch.z_at.shape[1], np.arange(2 * order - 1)
        lower = np.minimum(degrees, order - 1)
        in_gram, gram_size = batch.b_at * len(degrees) + degrees, cells * len(degrees)
        if of_scores:
            return _Products(np.column_stack([lower, degrees - lower]), in_gram, gram_size)
        k, m = np.indices((order, batch.z_at.shape[1])).reshape(2, -1)
        pairs = np.column_stack([k, first_z + m])
        places = gram_size + (batch.b_at * order + k) * width + batch.z_at[:, m]
        if self.needs_gram:  # x's functions sum to one, so the low powers are among the others
            high = np.column_stack([lower, first_z - order + degrees - lower])[order:]
            pairs, places = np.vstack([pairs, high]), np.hstack([places, in_gram[:, order:]])
        return _Products(pairs, places, gram_size + cells * order * width)

    def sums(self, counts: Counts) -> Floats:
        order, cells, flat = self._order, self._axis.segments, self._total(counts, None)
        powers, cross = np.split(flat, [cells * (2 * order - 1)], axis=1)
        powers = powers.reshape(len(flat), cells, -1)
        cross = cross.reshape(len(flat), cells * order, -1)
        if self.needs_gram:
            low = cross[:, :, :-1] @ self.regressors.axes[0].constant
            powers[:, :, :order] = low.reshape(len(flat), cells, order)
        on_basis = by_function(self._axis, order).T @ cross
        return np.concatenate([on_basis, grams(self._axis, powers)], axis=2)

    def squares(self, counts: Counts, coefficients: Floats) -> Floats:
        flat = self._total(counts, coefficients)
        return grams(self._axis, flat.reshape(len(flat), self._axis.segments, -1))
