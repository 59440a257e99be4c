"""How a result reads other data as its own were read."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

from .._types import Data, Floats
from .blocks import Source

# Recomputes the named columns of a model on some rows, with counterfactual values. The mapping
# gives those values, by the name of a column in the data or of a factor in the formula.
Recompute = Callable[[tuple[str, ...], Mapping[str, Any]], Mapping[str, Floats]]


class Extension(Protocol):
    """Further columns of a source, which are computed as the data are read."""

    @property
    def inputs(self) -> tuple[str, ...]:
        """The data's columns that it reads."""

    def __call__(self, piece: Any, recompute: Recompute) -> dict[str, Floats]:
        """Compute the columns for a piece of the data."""


class Reader(Protocol):
    """What a result keeps in order to read other data as its own were read."""

    @property
    def absorbed(self) -> tuple[Any, ...]:
        """The absorbed factors' encodings."""

    def columns(self, data: Data, names: tuple[str, ...]) -> dict[str, Floats]:
        """Read these columns for every row of `data`, with NaN where a value is missing."""

    def source(self, data: Data, names: tuple[str, ...], *extensions: Extension) -> Source:
        """Read blocks of these columns and the extensions', with any weights and clusters."""

    def table(self, data: Data) -> Data:
        """Return `data` in a form whose columns have names."""

    def has(self, data: Data, names: tuple[str, ...]) -> bool:
        """Return whether `data` holds what these columns are made from."""
