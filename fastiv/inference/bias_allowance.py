"""The whole error of an estimate ĝ, bias included, as a posterior of g judges it.

With μ the posterior mean, and e a draw of the posterior's own error,

    ĝ − g = (ĝ − μ) + e.

The first part, the gap, is a known function. The second moment of the sum takes the place of ĝ's
sampling covariance, and ĝ stays as it is.
"""

from dataclasses import dataclass

import numpy as np

from .._types import Floats
from ..bases.design import Design
from ..bases.evaluation import Columns, Features, Groups
from .bootstrap.multiplier import Draws, Rows, largest, quantile_of, studentised
from .reference_laws import normal_quantile


@dataclass(frozen=True, eq=False)
class ComparedFeatures:
    """An estimator's own features, then the posterior's, and lastly the gap.

    The gap is a feature so that ĝ and μ are subtracted before anything is squared.
    """

    own: Features
    estimate: Floats
    reference: Design
    posterior_mean: Floats

    def joined(self, of_own: Floats, of_reference: Floats) -> Floats:
        """Apply a linear map to these features, given its values on the two bases."""
        gap = of_own @ self.estimate - of_reference @ self.posterior_mean
        return np.concatenate([of_own, of_reference, gap[..., None]], axis=-1)

    def matrix(self, columns: Columns, deriv: int = 0, wrt: str = "") -> Floats:
        return self.joined(*(own.matrix(columns, deriv, wrt) for own in (self.own, self.reference)))

    def values(
        self, columns: Columns, coefficients: Floats, deriv: int = 0, wrt: str = ""
    ) -> Floats:
        on_own, on_reference, (on_gap,) = np.split(coefficients, [len(self.estimate), -1])
        on_reference = on_reference - on_gap * self.posterior_mean
        values = self.own.values(columns, on_own + on_gap * self.estimate, deriv, wrt)
        if on_reference.any():
            return values + self.reference.values(columns, on_reference, deriv, wrt)
        return values

    def totals(
        self, columns: Columns, weights: Floats, groups: Groups, deriv: int = 0, wrt: str = ""
    ) -> Floats:
        bases = self.own, self.reference
        return self.joined(*(own.totals(columns, weights, groups, deriv, wrt) for own in bases))


@dataclass(frozen=True, eq=False)
class WholeError:
    """Draws of the gap plus a normal error, as coefficients on `ComparedFeatures`."""

    draws: Draws
    features: ComparedFeatures
    root: Floats  # of the normal error's covariance, on all the features but the gap

    @property
    def second_moment(self) -> Floats:
        moment = np.pad(self.root.T @ self.root, (0, 1))
        moment[-1, -1] = 1
        return moment

    def _with_gaps(self, signs: Floats) -> Floats:
        return np.column_stack([self.draws.normal(self.root), signs])

    def deviations(self) -> Floats:
        """Return draws with mean zero and that second moment: the gap takes each sign in turn."""
        return self._with_gaps((-1.0) ** np.arange(self.draws.count))

    def critical(self, rows: Rows, level: float, uniform: bool) -> float:
        """Return the critical value at which a band holds the share `level` of the posterior.

        A uniform band is never narrower than the pointwise one. The gap is not random, so its
        critical value is less than a normal law with the same second moment would need.
        """
        if not uniform:
            return normal_quantile(level)
        scaled = studentised(rows(self.features), self.second_moment)
        maxima = largest(self._with_gaps(np.ones(self.draws.count)), scaled)
        return max(quantile_of(maxima, level), normal_quantile(level))
