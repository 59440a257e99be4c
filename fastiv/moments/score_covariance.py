"""The covariance of scores. With two-way clustering it is a difference, and may be indefinite."""

from dataclasses import dataclass

import numpy as np

from .._products import congruent
from .._types import Floats


@dataclass(frozen=True, eq=False)
class ScoreCovariance:
    """One matrix, or three: clustered by each of two ways, and by their intersection."""

    parts: tuple[Floats, ...]

    def of(self, combinations: Floats) -> "ScoreCovariance":
        """Return the covariance of linear combinations of the scores, one in each row."""
        return ScoreCovariance(tuple(congruent(part, combinations.T) for part in self.parts))

    def among(self, places: slice | np.ndarray) -> "ScoreCovariance":
        return ScoreCovariance(tuple(part[places][:, places] for part in self.parts))

    def signed(self) -> Floats:
        """Return the two one-way covariances' sum less that of their intersection (Cameron, Gelbach
        and Miller 2011), or the only matrix if there is one."""
        first, *others = self.parts
        return first + others[0] - others[1] if others else first

    def matrix(self) -> Floats:
        """Return the covariance matrix, with any negative eigenvalues set to zero.

        The eigenvalues are relative to the sum of the parts, so that the result does not depend on
        the scores' units or on how they are combined.
        """
        signed = self.signed()
        if len(self.parts) == 1:
            return signed
        total = np.sum(self.parts, axis=0)
        scale = np.sqrt(np.where(np.diag(total) > 0, np.diag(total), 1))
        values, vectors = np.linalg.eigh(total / np.outer(scale, scale))
        kept = values > 1e-11 * values[-1]
        whitener = vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]
        values, vectors = np.linalg.eigh(whitener.T @ signed @ whitener)
        negative = total @ whitener @ vectors[:, values < 0]
        return signed - (negative * values[values < 0]) @ negative.T

    def variance_floor(self) -> Floats:
        """Return half the smaller one-way variance of each score.

        A two-way variance is a difference, and below this floor it is mostly sampling noise.
        """
        return np.minimum(self.parts[0].diagonal(), self.parts[:2][-1].diagonal()) / 2
