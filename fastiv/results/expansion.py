"""A function as coefficients on some features, with their sampling error."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from .._matrices import row_count
from .._types import Floats
from ..bases.evaluation import Columns, Features
from ..diagnostics.implausible_curves import Curve
from ..inference.bootstrap.multiplier import Bootstrap
from ..solvers.shape_restrictions import Shapes
from .domain import Domain


@dataclass(frozen=True, eq=False)
class Expansion:
    features: Features
    coefficients: Floats
    covariance: Floats
    bootstrap: Bootstrap
    # Under a shape restriction: the unrestricted coefficients, on which the band is centred.
    unrestricted: Floats | None = None
    shapes: Shapes = field(default_factory=dict)
    means: Floats | None = None  # of the features in the data

    def across(self, domain: Domain) -> Curve:
        """Return the function over its whole domain, for the post-fit diagnostics."""
        return Curve(partial(self.features.values, coefficients=self.coefficients), domain.grid())


@dataclass(frozen=True, eq=False)
class Component:
    """One variable's term: the whole function along that variable, less its mean."""

    others: dict[str, float]  # where the other variables are held
    points: Columns  # these points with these weights give the mean in the data
    weights: Floats

    def _along(self, features: Features, columns: Columns, deriv: int = 0, wrt: str = "") -> Floats:
        count = row_count(columns)
        held = {name: np.full(count, at) for name, at in self.others.items()}
        return features.matrix({**held, **columns}, deriv, wrt)

    def rows(self, features: Features, columns: Columns, deriv: int, wrt: str) -> Floats:
        rows = self._along(features, columns, deriv, wrt)
        return rows if deriv else rows - self.weights @ self._along(features, self.points)
