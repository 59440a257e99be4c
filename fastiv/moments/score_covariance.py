"""A covariance of scores. With two ways of clustering it is a difference, and may need mending."""

from dataclasses import dataclass

import numpy as np

from .._types import Floats


@dataclass(frozen=True, eq=False)
class ScoreCovariance:
    """One matrix, or three: clustered by each of two ways, and by their intersection."""

    parts: tuple[Floats, ...]

    def of(self, combinations: Floats) -> "ScoreCovariance":
        """For these combinations (in rows) of the scores."""
        return ScoreCovariance(tuple(combinations @ part @ combinations.T for part in self.parts))

    def among(self, places: slice | np.ndarray) -> "ScoreCovariance":
        return ScoreCovariance(tuple(part[places][:, places] for part in self.parts))

    def signed(self) -> Floats:
        """The sum of the two ways less their intersection (Cameron, Gelbach and Miller 2011)."""
        first, *others = self.parts
        return first + others[0] - others[1] if others else first

    def matrix(self) -> Floats:
        """With negative eigenvalues set to zero. They are taken relative to the parts' sum, so that
        the result does not depend on the scores' units or on how they are combined."""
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

    def least_variances(self) -> Floats:
        """Half the smaller one-way variance. A two-way one below this is noise, or worse."""
        return np.min([np.diag(part) for part in self.parts[:2]], axis=0) / 2
