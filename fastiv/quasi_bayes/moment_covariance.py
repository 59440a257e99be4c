"""The moments' robust covariance, and the weights that it gives them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from .._products import congruent
from .._types import Floats
from ..solvers.whitening import positive_part
from . import specification as spec


@dataclass(frozen=True, eq=False)
class MomentCovariance:
    """The estimated covariance of the means of instruments × error."""

    uncorrected: Floats
    correction: float  # the small-sample factor
    # How many equal, independent clusters or rows with normal errors the estimate is worth.
    effective_df: float
    # With clusters or lags: the variance of a unit instrument's moment if rows were independent.
    independent_variance: float | None = None

    @property
    def matrix(self) -> Floats:
        return self.correction * self.uncorrected

    def of(self, instruments: Floats) -> "MomentCovariance":
        """Return the covariance for these combinations (in columns) of the instruments."""
        return replace(self, uncorrected=congruent(self.uncorrected, instruments))

    def among(self, places: slice) -> "MomentCovariance":
        return replace(self, uncorrected=self.uncorrected[places, places])

    def inflated(self, count: int, factor: float) -> "MomentCovariance":
        """Add independent noise to the first `count` moments, which multiplies their covariance."""
        raised = self.uncorrected.copy()
        raised[:count, :count] *= factor
        return replace(self, uncorrected=raised)

    def scaled(self, factor: float) -> "MomentCovariance":
        """Return the covariance for errors whose variance is `factor` times as large."""
        variance = None if self.independent_variance is None else factor * self.independent_variance
        return replace(self, uncorrected=factor * self.uncorrected, independent_variance=variance)

    def at_least(self, floor: "MomentCovariance") -> "MomentCovariance":
        """Raise the covariance to `floor` in each direction in which it falls below it."""
        raised = floor.matrix + positive_part(self.matrix - floor.matrix)
        return replace(self, uncorrected=raised / self.correction)

    def design_effect(self, instruments: Floats) -> float:
        """Return the mean variance of these orthonormal instruments' moments, over what it would be
        with independent rows. It is at least one."""
        if self.independent_variance is None:
            return 1.0
        variances = np.sum(instruments * (self.uncorrected @ instruments), axis=0)
        return max(variances.mean() / self.independent_variance, 1.0)

    def whitener(self, count: int, least_variance: float = 0.0) -> Floats:
        """Return the inverse Cholesky factor of the first `count` moments' shrunk covariance.

        The covariance is shrunk toward its mean eigenvalue, the more so the fewer its degrees of
        freedom, because weights that follow the sample's noise would bias the fit. The instruments
        must be orthonormal.
        """
        robust, identity = self.correction * self.uncorrected[:count, :count], np.eye(count)
        trust = self.effective_df / (self.effective_df + spec.DF_PER_MOMENT * count)
        level = max(np.trace(robust) / count, least_variance)
        shrunk = trust * robust + (1 - trust) * level * identity
        return lapack.dtrtri(np.linalg.cholesky(shrunk), lower=True)[0]
