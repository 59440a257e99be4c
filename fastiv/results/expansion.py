"""A function as coefficients on some features, with their sampling error."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from .._matrices import row_count
from .._types import Floats
from ..bases.design import Design
from ..bases.evaluation import Columns, Features
from ..diagnostics.implausible_curves import Curve
from ..inference.bootstrap.multiplier import Bootstrap
from ..inference.effects.shapes import Restriction
from ..solvers.shape_restrictions import Shapes, shaped_draws
from .domain import Domain


@dataclass(frozen=True, eq=False)
class Expansion:
    """The estimate ĝ(x) = features(x) @ coefficients, with its covariance and bootstrap."""

    features: Features
    coefficients: Floats
    covariance: Floats
    bootstrap: Bootstrap
    # Under a shape restriction: the unrestricted coefficients, on which the band is centred.
    unrestricted: Floats | None = None
    shapes: Shapes = field(default_factory=dict)
    means: Floats | None = None  # of the features in the data

    @property
    def basis(self) -> Features:
        """The features on which the estimator itself expands the function."""
        return self.features

    @property
    def restriction(self) -> Restriction | None:
        if not self.shapes or self.unrestricted is None:
            return None
        assert isinstance(self.basis, Design)
        return Restriction(self.basis, self.shapes, self.coefficients, self.unrestricted)

    def draws(self) -> Floats:
        """Return the coefficients plus draws of their error, in rows. Each has the shapes."""
        deviations, restriction = self.bootstrap.deviations(), self.restriction
        if restriction is None:
            return self.coefficients + deviations
        unrestricted = restriction.unrestricted + deviations
        return shaped_draws(restriction.design, self.shapes, unrestricted, self.covariance)

    def mean_derivatives(self) -> Floats:
        """Return the features' mean derivatives in the data, if they are one variable's basis."""
        assert isinstance(self.features, Design) and self.means is not None
        axis = self.features.axes[0]
        points = axis.nodes if axis.support is None else axis.support
        # Each function's derivative is replaced by the nearest function that the basis holds.
        derivatives = np.linalg.lstsq(axis.matrix(points), axis.matrix(points, 1), rcond=1e-10)[0]
        return self.means @ derivatives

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
