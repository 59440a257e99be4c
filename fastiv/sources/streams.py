"""Rows that do not fit in memory: Parquet files, Arrow datasets and Dask frames."""

import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, Protocol

import pandas as pd

from .._config import entry_point
from .._errors import FastIVError
from .._types import Data
from ..rows.blocks import Block, slices
from ..rows.pool import add, sum_over
from .frames import select

BATCH_ROWS = 1 << 18
FAN_IN = 8


class Stream(Protocol):
    """A table that is read a piece at a time."""

    names: list[str]
    empty: pd.DataFrame  # no rows, but the columns' types

    def reduce(self, columns: list[str], function: Callable[[pd.DataFrame], Any]) -> Any:
        """The sum of `function` over pieces that hold these columns, in the rows' order."""


class ArrowStream:
    def __init__(self, dataset: Any) -> None:
        import pyarrow.dataset as ds

        self.dataset, self.names = dataset, dataset.schema.names
        self.empty = dataset.schema.empty_table().to_pandas(ignore_metadata=True)
        self.pieces = [dataset]
        # A filtered dataset does not give out its fragments, so it is read as one piece.
        if not getattr(dataset, "_scan_options", None):
            self.pieces = []
            for fragment in dataset.get_fragments():
                parquet = isinstance(fragment, ds.ParquetFileFragment)
                self.pieces += fragment.split_by_row_group() if parquet else [fragment]

    def reduce(self, columns: list[str], function: Callable[[pd.DataFrame], Any]) -> Any:
        import pyarrow as pa

        def read(piece: Any) -> Any:
            schema = {} if piece is self.dataset else {"schema": self.dataset.schema}
            batches = piece.to_batches(
                columns=columns,
                batch_size=BATCH_ROWS,
                batch_readahead=0,
                use_threads=False,
                **schema,
            )
            frames = (
                batch.to_pandas(split_blocks=True, ignore_metadata=True, use_threads=False)
                for batch in batches
                if batch.num_rows
            )
            return reduce(add, map(function, frames), None)

        try:
            return sum_over(read, self.pieces)
        except (pa.ArrowException, OSError) as error:
            raise FastIVError(f"Cannot read the dataset: {error}") from None


class DaskStream:
    def __init__(self, frame: Any) -> None:
        self.frame, self.names, self.empty = frame, list(frame.columns), frame._meta

    def __getstate__(self) -> dict[str, Any]:
        """A task that closes over its sample must not carry the whole frame to every worker."""
        return {}

    def reduce(self, columns: list[str], function: Callable[[pd.DataFrame], Any]) -> Any:
        import dask

        visit = dask.delayed(partial(_visit_partition, columns, function), name="fastiv-pass")
        sums = [visit(partition) for partition in self.frame[columns].to_delayed()]
        while len(sums) > 1:
            groups = (sums[i : i + FAN_IN] for i in range(0, len(sums), FAN_IN))
            sums = [dask.delayed(_add_all)(*group) for group in groups]
        return sums[0].compute()


@entry_point
def _visit_partition(columns: list[str], function: Any, partition: pd.DataFrame) -> Any:
    frame = select(partition, columns)
    return _add_all(*(function(frame.iloc[part]) for part in slices(len(frame), BATCH_ROWS)))


def _add_all(*parts: Any) -> Any:
    return reduce(add, parts, None)


def open_stream(data: Data) -> Stream | None:
    """`data` as a stream, or None if it is in memory."""
    if isinstance(data, str | os.PathLike):
        return _open_parquet(os.fspath(data))
    arrow, dask = sys.modules.get("pyarrow.dataset"), sys.modules.get("dask.dataframe")
    if arrow and isinstance(data, arrow.Dataset):
        return ArrowStream(data)
    return DaskStream(data) if dask and isinstance(data, dask.DataFrame) else None


def _open_parquet(path: str) -> Stream:
    try:
        import pyarrow as pa
        import pyarrow.dataset as ds
    except ImportError:
        raise FastIVError("Reading Parquet needs pyarrow, from fastiv's 'io' extra.") from None
    if not os.path.exists(path):
        raise FastIVError(f"There is no file or folder {path!r}.")
    try:
        return ArrowStream(ds.dataset(os.path.abspath(path), format="parquet", partitioning="hive"))
    except (pa.ArrowException, OSError) as error:
        raise FastIVError(
            f"{path!r} is not readable as Parquet; load other formats with fastiv.read_table. "
            f"({error})"
        ) from None


@dataclass(frozen=True)
class Encoded:
    """A stream as a source of blocks."""

    stream: Stream
    columns: list[str]
    encode: Callable[[pd.DataFrame], Block]

    def reduce(self, function: Callable[[Block], Any]) -> Any:
        return self.stream.reduce(self.columns, partial(_on_block, self.encode, function))


def _on_block(encode: Any, function: Any, frame: pd.DataFrame) -> Any:
    return function(encode(frame).take(slice(None)))
