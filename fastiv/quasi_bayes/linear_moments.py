"""The engine's input: whitened moments that are linear in the terms' coefficients."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from .._types import Floats
from .moment_covariance import MomentCovariance


class Nuisance(NamedTuple):
    """How the constant and the controls, which have no prior, follow from the terms' coefficients:

    all coefficients = completion @ b + offset.
    """

    completion: Floats  # all coefficients × the terms' coefficients
    offset: Floats
    influence: Floats  # all coefficients × original moments: how the offset moves with those


@dataclass(frozen=True, eq=False)
class LinearMoments:
    """target = operator @ b + noise, where b holds the terms' coefficients.

    The nuisance coefficients are partialled out, and the noise is about standard normal.
    """

    operator: Floats
    target: Floats
    whitener: Floats  # the matrix that made these moments from the original ones
    covariance: MomentCovariance  # of the original moments
    nuisance: Nuisance

    @classmethod
    def of(
        cls, operator: Floats, target: Floats, covariance: MomentCovariance, flat: Floats, size: int
    ) -> "LinearMoments":
        """Whiten the moments target ≈ operator @ θ, and partial out the nuisance directions.

        θ = (b, 0) + flat @ a, where b has `size` entries and a has a flat prior. With W the
        whitener and W operator flat = [Q₁ Q₂] [R; 0], the moments along Q₂ bear on b alone, and

            a = R⁻¹ Q₁′ W (target − operator (b, 0)).
        """
        whitener, count = covariance.whitener(len(target)), flat.shape[1]
        q, r = np.linalg.qr(whitener @ operator @ flat, "complete")
        for_nuisance, for_terms = np.split(q.T @ whitener, [count])
        influence = flat @ solve_triangular(r[:count], for_nuisance)
        completion = np.eye(len(flat), size) - influence @ operator[:, :size]
        return cls(
            operator=for_terms @ operator[:, :size],
            target=for_terms @ target,
            whitener=for_terms,
            covariance=covariance,
            nuisance=Nuisance(completion, influence @ target, influence),
        )

    @cached_property
    def noise_covariance(self) -> Floats:
        """The noise's robust covariance. It would be the identity under unshrunk weights."""
        return self.covariance.of(self.whitener.T).matrix
