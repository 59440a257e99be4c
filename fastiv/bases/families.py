"""The bases that users choose from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from .._checks import MAX_COLUMNS, choice, integer, numbers
from .._errors import FastIVError


@dataclass(frozen=True)
class BSpline:
    """B-splines: ``segments + degree`` piecewise polynomials.

    Parameters
    ----------
    degree : int
        From 0 to 7.
    segments : int, optional
        By default, chosen from the data.
    knots : "uniform", "quantile" or increasing breakpoints
        Tied quantiles merge. Of given breakpoints, those inside the data's range are used.
    transform : "normal" or "rank", optional
        First map the variable to [0, 1], by the normal distribution function of its standardised
        value or by a smooth version of its own. Results stay in the variable's units.

    Examples
    --------
    >>> fi.BSpline(knots=[0, 0.2, 1]).segments
    2
    """

    degree: int = 3
    segments: int | None = None
    knots: Literal["uniform", "quantile"] | Sequence[float] = "uniform"
    transform: Literal["normal", "rank"] | None = None

    def __post_init__(self) -> None:
        integer("degree", self.degree, 0, 7)
        choice("transform", self.transform, None, "normal", "rank")
        if isinstance(self.knots, str):
            choice("knots", self.knots, "uniform", "quantile")
        else:
            knots = numbers("knots", self.knots)
            if knots.ndim != 1 or len(knots) < 2 or (np.diff(knots) <= 0).any():
                raise FastIVError("knots must be increasing breakpoints, with both ends included.")
            if self.segments not in (None, len(knots) - 1):
                raise FastIVError(f"{len(knots)} breakpoints do not make {self.segments} segments.")
            object.__setattr__(self, "knots", tuple(knots.tolist()))
            object.__setattr__(self, "segments", len(knots) - 1)
        if self.segments is not None:
            integer("segments", self.segments, 1, MAX_COLUMNS)


@dataclass(frozen=True)
class SmoothingSpline(BSpline):
    """A spline with the prior on its coefficients, which a fit under the prior reports.

    Passed back, it gives a fit under the prior with splines of this degree. Their knots follow the
    data's quantiles, so it suits a resample or a transformed variable too. `knots` are where they
    fell in the fit that reported it. A fit with no prior, such as `sieve_iv`, uses those.
    """


@dataclass(frozen=True)
class Legendre:
    """The first `size` Legendre polynomials on the variable's range, the constant included.

    Examples
    --------
    >>> fi.Legendre(3)  # quadratics
    Legendre(size=3)
    """

    size: int

    def __post_init__(self) -> None:
        integer("size", self.size, 1, 64)


@dataclass(frozen=True)
class Cosine:
    """cos(jπt) for j = 0, ..., `size` − 1, where t is the variable scaled to [0, 1].

    Examples
    --------
    >>> fi.Cosine(5).size
    5
    """

    size: int

    def __post_init__(self) -> None:
        integer("size", self.size, 1, 64)


@dataclass(frozen=True)
class Indicator:
    """One dummy for each value of a discrete variable.

    Examples
    --------
    >>> fi.Indicator()
    Indicator()
    """


Family: TypeAlias = BSpline | Legendre | Cosine | Indicator
# One family for all variables on a side, or a family for each variable by name.
Basis: TypeAlias = Family | Mapping[str, Family]
