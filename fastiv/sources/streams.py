"""Rows that do not fit in memory: Parquet files, Arrow datasets and Dask frames."""

import os
import sys
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import pandas as pd

from .._config import entry_point
from .._errors import FastIVError
from .._pool import add, sum_over
from .._types import Data
from ..rows.blocks import Block, slices
from .arrow_tables import holds_numbers, noted_labels, read_arrow_columns
from .columns import Piece
from .frames import read_columns
from .parquet import Counters, ParquetPath, with_counters

BATCH_ROWS = 1 << 18
FAN_IN = 8


class Stream(Protocol):
    """A table that is read a piece at a time."""

    names: list[str]

    def is_numeric(self, name: str) -> bool:
        """Return whether a column's declared type is numeric."""

    def reduce(self, columns: list[str], function: Callable[[Piece], Any]) -> Any:
        """Sum `function` over pieces that hold these columns, in the rows' order."""


class ArrowStream:
    def __init__(self, dataset: Any, path: ParquetPath | None = None) -> None:
        """Split a dataset into parts. `path` is given if it is of local files, with no options."""
        self.dataset, self.names = dataset, dataset.schema.names
        self.notes = noted_labels(dataset.schema)
        try:
            fragments = dataset.get_fragments()
            self.parts = [part for own in fragments for part in _parts(dataset, own, path)]
        except ValueError:  # a filtered dataset does not give out its fragments
            self.parts = [_Part(dataset, {}, frozenset(), {}, 0)]

    def is_numeric(self, name: str) -> bool:
        return holds_numbers(self.dataset.schema.field(name).type) and name not in self.notes

    def reduce(self, columns: list[str], function: Callable[[Piece], Any]) -> Any:
        import pyarrow as pa

        def read(part: _Part) -> Any:
            batches = (batch for batch in part.batches(columns) if batch.num_rows)
            pieces = (read_arrow_columns(batch, columns, self.notes) for batch in batches)
            return reduce(add, map(function, pieces), None)

        try:
            return sum_over(read, self.parts)
        except (pa.ArrowException, OSError) as error:
            raise FastIVError(f"Cannot read the dataset: {error}") from None


class _Part(NamedTuple):
    """What one thread reads at a time: usually a row group."""

    rows: Any
    options: dict[str, Any]  # for its scanner
    plain: frozenset[str]  # the columns that can be read from the file without a scanner
    counters: Counters
    first_row: int  # in its file

    def batches(self, columns: list[str]) -> Iterator[Any]:
        row = self.first_row
        for batch in self._stored(columns):
            yield with_counters(batch, self.counters, row)
            row += batch.num_rows

    def _stored(self, columns: list[str]) -> Iterator[Any]:
        if not self.plain.issuperset(columns):
            scanning = {"batch_size": BATCH_ROWS, "batch_readahead": 0, **self.options}
            yield from self.rows.to_batches(columns=columns, use_threads=False, **scanning)
            return
        import pyarrow.parquet as pq

        # Page by page, the bytes are decoded while they are still in the processor's cache.
        reading = {"metadata": self.rows.metadata, "pre_buffer": False, "buffer_size": 1 << 14}
        groups = [group.id for group in self.rows.row_groups]
        with pq.ParquetFile(self.rows.path, **reading) as file:
            yield from file.iter_batches(BATCH_ROWS, groups, columns, use_threads=False)


def _parts(dataset: Any, fragment: Any, path: ParquetPath | None) -> Iterator[_Part]:
    import pyarrow.dataset as ds

    schema, first_row = _file_schema(dataset.schema, fragment.physical_schema), 0
    if not isinstance(fragment, ds.ParquetFileFragment):
        yield _Part(fragment, {"schema": schema}, frozenset(), {}, 0)
        return
    plain = _plain_numbers(schema, fragment.physical_schema) if path else frozenset()
    counters = path.counters[fragment.path] if path else {}
    for group in fragment.split_by_row_group():
        yield _Part(group, {"schema": schema}, plain, counters, first_row)
        first_row += group.row_groups[0].num_rows


def _plain_numbers(wanted: Any, stored: Any) -> frozenset[str]:
    """Return the numeric columns that a file stores exactly once, and with the wanted type."""
    single = (field for field in wanted if stored.names.count(field.name) == 1)
    same = (field for field in single if stored.field(field.name).type == field.type)
    return frozenset(field.name for field in same if holds_numbers(field.type))


def _file_schema(common: Any, stored: Any) -> Any:
    """Return the schema with which to read one file of a dataset.

    A file keeps its own numeric types, because a cast could fail or round. Text and times are cast
    to the dataset's types, so that "1" matches another file's 1.
    """
    from pyarrow import types

    for place, field in enumerate(common):
        if stored.names.count(field.name) != 1:
            continue
        stored_field = stored.field(field.name)
        are_numbers = holds_numbers(field.type) and holds_numbers(stored_field.type)
        if are_numbers or types.is_null(field.type) or types.is_dictionary(field.type):
            common = common.set(place, stored_field)
    return common


class DaskStream:
    def __init__(self, frame: Any) -> None:
        is_named = isinstance(frame.index.name, str) and frame.index.name not in frame.columns
        self.frame = frame.reset_index() if is_named else frame
        self.names = list(self.frame.columns)

    def is_numeric(self, name: str) -> bool:
        return self.frame.dtypes[name].kind in "biuf"

    def __getstate__(self) -> dict[str, Any]:
        """Pickle without the frame, so that a task does not send all of it to every worker."""
        return {}

    def reduce(self, columns: list[str], function: Callable[[Piece], Any]) -> Any:
        import dask

        visit = dask.delayed(partial(_visit_partition, columns, function), name="fastiv-pass")
        sums = [visit(partition) for partition in self.frame[columns].to_delayed()]
        while len(sums) > 1:
            groups = (sums[i : i + FAN_IN] for i in range(0, len(sums), FAN_IN))
            sums = [dask.delayed(_add_all)(*group) for group in groups]
        return sums[0].compute()


@entry_point
def _visit_partition(columns: list[str], function: Any, partition: pd.DataFrame) -> Any:
    parts = (partition.iloc[part] for part in slices(len(partition), BATCH_ROWS))
    return _add_all(*(function(read_columns(part, columns)) for part in parts))


def _add_all(*parts: Any) -> Any:
    return reduce(add, parts, None)


def open_stream(data: Data) -> Stream | None:
    """Return `data` as a stream, or None if it is in memory."""
    if isinstance(data, str | os.PathLike):
        return _open_parquet(os.fspath(data))
    arrow, dask = sys.modules.get("pyarrow.dataset"), sys.modules.get("dask.dataframe")
    if arrow and isinstance(data, arrow.Dataset):
        return ArrowStream(data)
    return DaskStream(data) if dask and isinstance(data, dask.DataFrame) else None


def _open_parquet(path: str) -> Stream:
    try:
        import pyarrow as pa
    except ImportError:
        raise FastIVError(
            f"Load {path!r} with fastiv.read_table first. Only Parquet is read from its path, and "
            "that needs pyarrow, from fastiv's 'io' extra."
        ) from None
    if not Path(path).expanduser().exists():
        raise FastIVError(f"There is no file or folder {path!r}.")
    try:
        parquet = ParquetPath.open(Path(path))
        return ArrowStream(parquet.dataset, parquet)
    except (pa.ArrowException, OSError) as error:
        raise FastIVError(f"{path!r} is not readable as Parquet: {error}") from None


@dataclass(frozen=True)
class Encoded:
    """A stream as a source of blocks."""

    stream: Stream
    columns: list[str]
    encode: Callable[[Piece], Block]
    narrowed: Callable[[Collection[str]], "Encoded"] | None = None  # leaves out the given columns

    def without(self, names: Collection[str]) -> "Encoded":
        return self.narrowed(names) if self.narrowed else self

    def reduce(self, function: Callable[[Block], Any]) -> Any:
        return self.stream.reduce(self.columns, partial(_on_block, self.encode, function))


def _on_block(encode: Any, function: Any, piece: Piece) -> Any:
    return function(encode(piece).take(slice(None)))
