from typing import Any

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]
_Axis = tuple[Any, ...]

def has_avx2() -> bool: ...
def extents(
    columns: list[_Floats], weights: _Floats | None
) -> list[tuple[float, float, float]]: ...
def few_values(values: _Floats, most: int) -> _Floats | None: ...
def histogram(axis: _Axis, weights: _Floats | None) -> _Floats: ...
def rows_in_cells(axis: _Axis, wanted: NDArray[np.uint8]) -> NDArray[np.intp]: ...
def bspline_table(breaks: _Floats, degree: int) -> _Floats: ...
def cross(
    left_terms: list[Any], right_terms: list[Any] | None, rows: int, weights: _Floats | None
) -> _Floats: ...
def dot(terms: list[Any], rows: int, coefficients: _Floats) -> _Floats: ...
def sparse_rows(terms: list[Any], rows: int) -> tuple[NDArray[np.intp], _Floats]: ...
def moment_powers(
    regressor: _Axis,
    instrument: _Axis,
    outcome: _Floats,
    shift: float,
    scale: float,
    weights: _Floats | None,
) -> tuple[_Floats, _Floats, _Floats, float]: ...
def score_powers(
    regressor: _Axis,
    instrument: _Axis,
    outcome: _Floats,
    shift: float,
    scale: float,
    weights: _Floats | None,
    curves: _Floats,
) -> tuple[_Floats, _Floats]: ...
def find_records(
    text: bytes, delimiter: int
) -> tuple[NDArray[np.intp], NDArray[np.intp]] | None: ...
