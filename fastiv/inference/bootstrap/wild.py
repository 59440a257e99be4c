"""The wild restricted efficient cluster bootstrap (Davidson and MacKinnon 2010), from moments.

The model is y = Xβ + Wγ + u and X = ZΠ + V, where Z = [W, excluded instruments] is orthonormal.
Under a null hypothesis, ũ is the residual of restricted two-stage least squares, Π̃ comes from the
regression of X on Z and ũ, and Ṽ = X − ZΠ̃. A draw multiplies each cluster's ũ and Ṽ by one random
weight. Its t statistic then depends on the rows only through each cluster's products with Z
(Roodman, MacKinnon, Nielsen and Webb 2019).
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..._pool import map_over
from ..._types import Floats
from ...rows.blocks import slices

RADEMACHER = np.array([1.0, -1.0])
WEBB = np.array([1.0, -1.0, 0.5**0.5, -(0.5**0.5), 1.5**0.5, -(1.5**0.5)])
FEWEST_FOR_SIGNS = 12  # clusters, below which two values give too few distinct draws
TIE = 1e-9  # the relative difference within which two statistics are equal
FARTHEST = 1e6  # standard errors, beyond which an interval counts as having no end
PRECISION = 1e-4  # of an interval's ends, in standard errors
AT_ONCE = 1 << 16  # numbers in a working array, so that it stays in the cache


@dataclass(frozen=True, eq=False)
class Weights:
    """Each draw's weight for each cluster. The first draw is the sample itself."""

    clusters: int
    draws: int
    seed: int

    @property
    def values(self) -> Floats:
        return WEBB if self.clusters < FEWEST_FOR_SIGNS else RADEMACHER

    @property
    def is_enumerated(self) -> bool:
        return self.clusters < 64 and len(self.values) ** self.clusters <= self.draws

    def describe(self) -> str:
        kind = "Webb" if self.values is WEBB else "Rademacher"
        if self.is_enumerated:
            return f"all {len(self.values) ** self.clusters:,} patterns of {kind} weights"
        return f"{self.draws:,} draws of {kind} weights"

    def matrix(self) -> np.ndarray:
        """Return the weights (draws × clusters). Signs take one byte each."""
        count, values = len(self.values), self.values
        if self.is_enumerated:
            patterns = np.arange(count**self.clusters)[:, None]
            return values[patterns // count ** np.arange(self.clusters) % count]
        rng, shape = np.random.default_rng(self.seed), (self.draws + 1, self.clusters)
        if values is WEBB:
            weights = values[rng.integers(count, size=shape)]
        else:
            bits = np.frombuffer(rng.bytes(math.prod(shape) // 8 + 1), np.uint8)
            weights = np.unpackbits(bits, count=math.prod(shape)).view(np.int8).reshape(shape)
            weights = 1 - 2 * weights
        weights[0] = 1
        return weights


class _Null(NamedTuple):
    """The process that generates the draws under one null hypothesis."""

    first_stage: Floats  # Π̃
    errors: Floats  # each cluster's Z′[ũ, Ṽ]


@dataclass(frozen=True, eq=False)
class WildTest:
    """The test of one linear combination c′(β, γ) of the coefficients.

    The variables are Z, X and the fit's residual, in that order. A hypothesis is given by its
    `distance` from the estimate.
    """

    gram: Floats  # of the variables
    by_cluster: Floats  # clusters × Z × variables, whose sum is the first rows of `gram`
    exogenous: int  # the columns of W
    combination: Floats  # c
    std_error: float

    @cached_property
    def _count(self) -> int:
        return self.by_cluster.shape[1]

    @cached_property
    def _residual_change(self) -> Floats:
        """The variable that the restricted fit takes from the residual, for a unit distance."""
        unit = np.eye(len(self.gram))
        regressors = np.hstack([unit[:, self._count : -1], unit[:, : self.exogenous]])
        fitted = self.gram[: self._count] @ regressors
        direction = np.linalg.solve(fitted.T @ fitted, self.combination)
        return regressors @ direction / (self.combination @ direction)

    @cached_property
    def _directions(self) -> Floats:
        """The combinations of Z that span a draw's influence: the excluded ones, and W c."""
        excluded = np.eye(self._count)[:, self.exogenous :]
        on_exogenous = self.combination[len(self.combination) - self.exogenous :]
        if not on_exogenous.any():
            return excluded
        return np.column_stack([excluded, np.pad(on_exogenous, (0, excluded.shape[1]))])

    @cached_property
    def _with_instruments(self) -> Floats:
        """Each cluster's products of those directions with Z, in one row."""
        products = self._directions.T @ self.by_cluster[:, :, : self._count]
        return products.reshape(len(products), -1)

    def _null(self, distance: float) -> _Null:
        gram, count, unit = self.gram, self._count, np.eye(len(self.gram))
        residual = unit[-1] - distance * self._residual_change
        on_instruments = gram[:count] @ residual
        unexplained = gram @ (residual - unit[:, :count] @ on_instruments)
        slopes = unexplained[count:-1] / max(residual @ unexplained, 1e-200)  # of X on ũ, given Z
        first_stage = gram[:count, count:-1] - np.outer(on_instruments, slopes)
        errors = np.column_stack([residual, unit[:, count:-1] - unit[:, :count] @ first_stage])
        return _Null(first_stage, self.by_cluster @ errors)

    def statistics(self, distance: float, weights: np.ndarray) -> Floats:
        """Return each draw's cluster-robust t statistic."""
        null = self._null(distance)
        widest = max(null.errors[0].size, *self._with_instruments.shape)
        parts = slices(len(weights), AT_ONCE // widest + 64)
        return np.concatenate([self._of_draws(null, weights[part]) for part in parts])

    def _of_draws(self, null: _Null, weights: np.ndarray) -> Floats:
        """Refit some draws, which are the arrays' last dimension.

        With s a cluster's weight, δ the coefficients' error and Zα the estimate's influence, the
        cluster's score is

            α′ [s Z′(ũ − Ṽ δ_β) − Z′Z (Π̃ δ_β + δ_γ)].
        """
        signs, exogenous = weights.astype(float).T, self.exogenous
        clusters, count, size = null.errors.shape
        sums = (null.errors.reshape(clusters, -1).T @ signs).reshape(count, size, -1)
        on_exogenous, on_excluded = sums[:exogenous, 0], sums[exogenous:, 0]
        first_stage = null.first_stage[:, :, None] + sums[:, 1:]
        of_exogenous, of_excluded = first_stage[:exogenous], first_stage[exogenous:]
        for_slopes, for_controls = np.split(self.combination, [size - 1])

        hessian = np.einsum("zib,zjb->ijb", of_excluded, of_excluded)
        slopes = _solved(hessian, np.einsum("zib,zb->ib", of_excluded, on_excluded))
        controls = on_exogenous - np.einsum("wib,ib->wb", of_exogenous, slopes)
        through_slopes = for_slopes[:, None] - np.einsum("w,wib->ib", for_controls, of_exogenous)
        influence = np.ones((self._directions.shape[1], signs.shape[1]))
        along = _solved(hessian, through_slopes)
        influence[: count - exogenous] = np.einsum("zib,ib->zb", of_excluded, along)

        refitted = null.first_stage @ slopes
        refitted[:exogenous] += controls
        of_errors = np.vstack([np.ones(signs.shape[1]), -slopes])
        with_errors = (self._directions.T @ null.errors).reshape(clusters, -1)
        scores = _pairs(influence, of_errors).T @ with_errors.T
        scores *= signs.T
        scores -= _pairs(influence, refitted).T @ self._with_instruments.T
        variances = np.maximum(np.einsum("bg,bg->b", scores, scores), 1e-300)
        return (for_slopes @ slopes + for_controls @ controls) / np.sqrt(variances)

    def pvalue(self, distance: float, weights: np.ndarray) -> float:
        """Return the share of the draws, the sample among them, whose |t| is at least its own."""
        sizes = np.abs(self.statistics(distance, weights))
        return float(np.mean(sizes >= sizes[0] * (1 - TIE)))

    def interval(self, level: float, weights: np.ndarray) -> list[float]:
        """Return the first distance on each side of the estimate at which the test rejects."""
        rank = math.floor((1 - level) * len(weights) + TIE)
        if not rank:
            return [-np.inf, np.inf]
        steps = [-self.std_error, self.std_error]
        return list(map_over(partial(self._end, rank, weights), steps))

    def _end(self, rank: int, weights: np.ndarray, step: float) -> float:
        """Find the multiple of `step` at which |t| passes the `rank`-th largest of the draws'."""
        from scipy.optimize import brentq

        @cache
        def excess(multiple: float) -> float:
            sizes = np.abs(self.statistics(multiple * step, weights))
            return float(sizes[0] * (1 - TIE) - np.partition(sizes[1:], -rank)[-rank])

        # The critical value changes slowly with the hypothesis, so the end is near 2 − excess(2).
        near, far = 2.0, max(2.0 - 1.2 * excess(2.0), 1e-3)
        while excess(near) * excess(far) > 0:
            if not 1 / FARTHEST < far < FARTHEST:
                return step * (np.inf if far > near else 0.0)
            near, far = far, far * (1.5 if excess(far) < 0 else 0.5)
        return step * brentq(excess, near, far, xtol=PRECISION)


def _pairs(left: Floats, right: Floats) -> Floats:
    """Return the products of each row of `left` with each of `right`."""
    return (left[:, None] * right).reshape(-1, left.shape[1])


def _solved(matrices: Floats, vectors: Floats) -> Any:
    """Solve a system for each draw, which is the last dimension."""
    if len(vectors) < 2:
        return vectors / np.maximum(matrices[0], 1e-300) if len(vectors) else vectors
    return np.linalg.solve(matrices.T, vectors.T[:, :, None])[:, :, 0].T
