"""Type aliases shared by every layer."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

# Always float64; NumPy's own annotations lose the width too often for it to be declared.
Floats: TypeAlias = NDArray[Any]
Indices: TypeAlias = NDArray[np.intp]
# A pandas, polars or Arrow frame, a mapping of columns, or a stream (Parquet, Dask).
Data: TypeAlias = Any
# Whatever numpy.random.default_rng takes.
Seed: TypeAlias = Any
Cluster: TypeAlias = str | list[str] | tuple[str, ...] | None  # one column, or two
PanelColumns: TypeAlias = tuple[str | None, str] | list[str] | None  # the unit and the time

T = TypeVar("T")
Later = Callable[[], T]  # a deferred result: calling it may trigger a pass over the rows
