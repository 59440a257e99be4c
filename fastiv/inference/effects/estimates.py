"""Estimates from one fit, which can be added to one another with their covariance.

An estimate's error has two parts: that of the fit's coefficients θ, along a direction, and the
sampling variation of the rows that were averaged over.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._errors import FastIVError
from ..._types import Floats
from .influence import Sensitivity
from .shapes import Restricted, Restriction


@dataclass(frozen=True, eq=False)
class FittedCoefficients:
    """All of a fit's coefficients θ, with their joint covariance."""

    estimates: Floats
    covariance: Floats
    kind: str = "robust"
    df: int | None = None  # of Student's t, where that takes the place of the normal law
    sensitivity: Sensitivity | None = None
    null_covariance: Floats | None = None  # if it differs when some groups share a curve
    restriction: Restriction | None = None

    def is_same(self, other: "FittedCoefficients") -> bool:
        pairs = (self.estimates, other.estimates), (self.covariance, other.covariance)
        return self is other or all(np.array_equal(a, b, equal_nan=True) for a, b in pairs)


@dataclass(frozen=True, eq=False)
class Estimates:
    """A vector of estimates. Each array has a row for each."""

    fit: FittedCoefficients
    values: Floats
    directions: Floats  # the gradient in θ
    with_fit: Floats  # the covariance of the rows' variation with θ
    # For each set of rows, that variation as loadings on independent standard normal variables.
    loadings: Mapping[tuple[Any, ...], Floats] = field(default_factory=dict)

    @classmethod
    def at_fixed_rows(
        cls, fit: FittedCoefficients, values: Floats, directions: Floats
    ) -> "Estimates":
        return cls(fit, values, directions, np.zeros_like(directions))

    @property
    def covariance(self) -> Floats:
        # A coefficient that plays no part may have no variance, as under the jackknife.
        used = np.flatnonzero(self.directions.any(axis=0))
        directions = self.directions[:, used]
        cross = directions @ self.with_fit[:, used].T
        of_fit = directions @ self.fit.covariance[np.ix_(used, used)] @ directions.T
        total = of_fit + cross + cross.T
        return sum((own @ own.T for own in self.loadings.values()), total)

    @cached_property
    def restricted(self) -> Restricted | None:
        """What the fit's shape restriction, if it has one, says of these estimates."""
        restriction = self.fit.restriction
        return restriction.of(self.values, self.directions) if restriction else None

    def under_equality(self) -> "Estimates":
        """Return the estimates with the covariance that they have if the groups do not differ."""
        covariance = self.fit.null_covariance
        if covariance is None:
            return self
        return replace(self, fit=replace(self.fit, covariance=covariance))

    def combined(self, weights: Floats) -> "Estimates":
        """Return linear combinations of the estimates, one for each row of `weights`."""
        loadings = {rows: weights @ own for rows, own in self.loadings.items()}
        directions, with_fit = weights @ self.directions, weights @ self.with_fit
        return Estimates(self.fit, weights @ self.values, directions, with_fit, loadings)

    def shifted(self, constant: float) -> "Estimates":
        return replace(self, values=self.values + constant)

    def __add__(self, other: "Estimates") -> "Estimates":
        if not self.fit.is_same(other.fit):
            raise FastIVError(
                "These estimates come from different fits, so their covariance is not known. Fit "
                "one model, with the groups in the bracket if they differ. Each quantile is a fit "
                "of its own."
            )
        loadings = dict(self.loadings)
        for rows, own in other.loadings.items():
            loadings[rows] = loadings.get(rows, 0) + own
        return Estimates(
            self.fit,
            self.values + other.values,
            self.directions + other.directions,
            self.with_fit + other.with_fit,
            loadings,
        )
