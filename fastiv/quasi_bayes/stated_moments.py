"""A model whose moments are not those of instruments × (outcome − Σ terms), and are stated whole.

Examples are a hazard, and the coefficient of a regressor that is a curve. There is no regression to
borrow from, so the posterior is that of the instruments alone.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from .._matrices import block_diag
from .._types import Floats
from .estimate import Estimate
from .linear_moments import LinearMoments
from .moment_covariance import MomentCovariance
from .prior import Prior
from .terms import Term, design_of


@dataclass(frozen=True, eq=False)
class StatedModel:
    """Named terms with their prior. The constant and any controls, which follow them, are free."""

    terms: tuple[Term, ...]
    prior: Prior
    control_count: int

    @classmethod
    def of(
        cls,
        terms: tuple[Term, ...],
        means: Floats,
        amplitude_unit: float,
        *,
        control_count: int = 0,
        endogenous: Collection[str] = (),
    ) -> "StatedModel":
        """Build the terms' prior. `means` are those of their basis functions, as for `Prior`."""
        units = dict.fromkeys(design_of(terms).variables, amplitude_unit)
        prior = Prior.of(terms, means, units, endogenous=endogenous, untransformed_lines=True)
        return cls(terms, prior, control_count)

    def solve(self, operator: Floats, target: Floats, covariance: MomentCovariance) -> Estimate:
        """Estimate θ in target ≈ operator @ θ, for moments that are about orthonormal."""
        design = design_of(self.terms)
        flat = block_diag(design.constant[:, None], np.eye(self.control_count))
        moments = LinearMoments.of(operator, target, covariance, flat, design.size)
        return Estimate(moments, self.terms, self.prior)
