"""The smoothed equations E[(1(y ≤ φ) − τ) × instruments] = 0, and how wide the smoothing is."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from fastiv_ext import kernels

from ...._errors import FastIVError
from ...._types import Floats
from ....bases.sieve import Sieve
from ....inference.sandwich import residual
from ....moments.gram import Moments, cross
from ....moments.scores import ONE
from ....quasi_bayes import specification as spec
from ....quasi_bayes.estimate import FitStatistics
from ....rows.blocks import Block
from ....rows.quantiles import quantiles
from ....rows.sample import Sample

COUNT = " count"
# For the residuals' histogram, in units of their scale: fine near zero, where a residual
# can lie exactly and no break does, and wide enough for any.
BREAKS = np.sinh(np.linspace(-12, 12, 2000)) / 1000
# Given coefficients and a bandwidth: coefficients that roughly solve the equations.
Solver = Callable[[Floats, float], Floats]


class Target(NamedTuple):
    """The value that E[count × 1(y ≤ φ) | w] must have. A row's count is 1, or the column COUNT."""

    mean: float
    variance: float  # of count × 1(y ≤ φ), at the least
    rank: float  # the quantile level that sets the bandwidth: a normal density there is as thin
    name: str
    is_counted: bool = False

    @classmethod
    def of_quantile(cls, level: float) -> "Target":
        return cls(level, level * (1 - level), level, f"quantile {level:.3g}")


@dataclass(frozen=True, eq=False)
class Centre:
    """A fit through the middle of the rows, from which every quantile starts."""

    coefficients: Floats
    scale: float  # the residuals' interquartile range, scaled as a normal's standard deviation

    @classmethod
    def of(cls, sample: Sample, moments: Moments, mean_fit: Floats) -> "Centre":
        sieve = moments.sieve
        residuals = sample.mapped(partial(_with_residual, sieve, mean_fit))
        reach = 4 * np.sqrt(max(moments.mean_square(mean_fit), 1e-14 * moments.gram[-1, -1]))
        low, middle, high = quantiles(residuals, " residual", [0.25, 0.5, 0.75], (-reach, reach))
        if high - low <= 1e-6 * np.sqrt(moments.gram[-1, -1]):
            raise FastIVError(
                f"{sample.layout.outcome!r} has almost no variation around its mean fit; "
                "a quantile needs a continuous outcome."
            )
        return cls(_shifted(sieve, mean_fit, middle), (high - low) / 1.349)

    def signs(self, sieve: Sieve, block: Block) -> Floats:
        """Return the signs of the rows' residuals."""
        # The median row's residual is zero but for rounding, which must not decide its sign.
        return np.clip(residual(sieve, self.coefficients, block) / (1e-3 * self.scale), -1, 1)


def _shifted(sieve: Sieve, coefficients: Floats, shift: float) -> Floats:
    """Return the coefficients of the curve plus a constant."""
    return coefficients + shift * np.pad(sieve.regressors.constant, (0, sieve.controls.size))


def _with_residual(sieve: Sieve, coefficients: Floats, block: Block) -> Block:
    return block.with_columns({" residual": residual(sieve, coefficients, block)})


@dataclass(frozen=True, eq=False)
class Equations:
    """The smoothed moment conditions at one quantile, as functions of the curve's coefficients."""

    sample: Sample
    moments: Moments  # plain ones, of the winsorised outcome
    centre: Centre
    target: Target

    @property
    def variance(self) -> float:
        return self.target.variance

    def _counted(self, block: Block, values: Floats) -> Floats:
        return block[COUNT] * values if self.target.is_counted else values

    @property
    def least_density(self) -> float:
        return spec.LEAST_DENSITY * 4 * self.variance / self.centre.scale

    @property
    def least_jacobian(self) -> Floats:
        """A floor for the Jacobian, so that a category with no row near the curve can return."""
        return self.least_density * self.moments.cross

    def errors(self, coefficients: Floats, bandwidth: float, block: Block) -> Floats:
        return self.smoothed(block, residual(self.moments.sieve, coefficients, block), bandwidth)

    def smoothed(self, block: Block, residuals: Floats, bandwidth: float) -> Floats:
        """Return count × 1(y ≤ φ) less its mean, with an integrated biweight as the indicator."""
        t = np.clip(residuals / -bandwidth, -1, 1)
        square = t * t
        centred = t * (15 / 16 + square * (3 / 16 * square - 5 / 8))
        if self.target.is_counted:
            return block[COUNT] * (centred + 0.5) - self.target.mean
        return centred + (0.5 - self.target.mean)

    def at(
        self, coefficients: Floats, bandwidth: float, *, conservative: bool = False
    ) -> tuple[Floats, Floats]:
        """Return the moments and their Jacobian, which is a density.

        At the moments' own bandwidth that is noisy, and its noise would pass for information. A
        `conservative` one has a wider window, moved toward the tail: there the density is thinner,
        and an estimate that falls short of the quantile would otherwise look the most precise.
        """
        sieve = self.moments.sieve
        middle, window = self._conservative_window(bandwidth) if conservative else (0, bandwidth)

        def sums(block: Block) -> tuple[Floats, Floats]:
            residuals = residual(sieve, coefficients, block)
            errors = block.weigh(self.smoothed(block, residuals, bandwidth))
            distances = np.abs(residuals - middle) / window
            near = np.flatnonzero(distances < 1)  # no other row has a slope
            rows, slopes = block.take(near), (1 - distances[near] ** 2) ** 2
            jacobian = cross(
                rows,
                sieve.all_instruments,
                sieve.all_regressors,
                rows.weigh(self._counted(rows, slopes)),
            )
            return cross(block, ONE, sieve.all_instruments, errors)[0], 15 / 16 / window * jacobian

        values, jacobian = self.sample.reduce(sums)
        return values / self.sample.weight, jacobian / self.sample.weight

    def densities(self, coefficients: Floats, bandwidth: float, block: Block) -> Floats:
        """Return each row's weight in the conservative Jacobian."""
        middle, window = self._conservative_window(bandwidth)
        distances = (residual(self.moments.sieve, coefficients, block) - middle) / window
        return self._counted(block, 15 / 16 / window * np.maximum(1 - distances**2, 0) ** 2)

    def _conservative_window(self, bandwidth: float) -> tuple[float, float]:
        """Return the middle and the half-width of the conservative Jacobian's window."""
        toward_tail = spec.JACOBIAN_SHIFT * (2 * self.target.rank - 1)
        return toward_tail * bandwidth, spec.JACOBIAN_WIDENING * bandwidth

    def bandwidth(self, coefficients: Floats, level: float) -> float:
        """Return the distance from the curve that holds a share p of the rows on its denser side.

        p is a multiple of the rule of Hall and Sheather (1988). With p ∝ n^(−1/3), the smoothing
        bias is of order n^(−2/3) at every quantile.
        """
        normal, rows = NormalDist(), self.sample.effective_rows
        z = normal.inv_cdf(level)
        hall_sheather = (1.96**2 * 1.5 * normal.pdf(z) ** 2 / (2 * z * z + 1) / rows) ** (1 / 3)
        share = spec.QUANTILE_BANDWIDTH_FACTOR * hall_sheather
        share = min(share, 0.75 * level, 0.75 * (1 - level))
        breaks, below = self._distribution(coefficients)
        at_zero = np.interp(0, breaks, below)
        low, high = np.interp([at_zero - share, at_zero + share], below, breaks)
        return float(np.clip(min(-low, high), 1e-4 * self.centre.scale, 2 * self.centre.scale))

    def levelled(self, coefficients: Floats) -> Floats:
        """Shift a curve so that it meets the equation on average over all the rows."""
        breaks, below = self._distribution(coefficients)
        shift = float(np.interp(self.target.mean, below, breaks))
        return _shifted(self.moments.sieve, coefficients, shift)

    def _distribution(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return some values, and the mean count of the residuals that lie below each."""
        sample, sieve, breaks = self.sample, self.moments.sieve, self.centre.scale * BREAKS

        def histogram(block: Block) -> Floats:
            residuals = np.ascontiguousarray(residual(sieve, coefficients, block))
            weights = block.weigh(block[COUNT]) if self.target.is_counted else block.weights
            return kernels.histogram((residuals, breaks, len(breaks) - 1), weights)

        return breaks, np.append(0, np.cumsum(sample.reduce(histogram))) / sample.weight

    def approach(
        self, solve: Solver, coefficients: Floats, given: float | None
    ) -> tuple[Floats, float]:
        """Return rough coefficients, and the bandwidth that suits them unless one is given.

        The bandwidth at most halves from round to round, or no row might lie within it.
        """
        bandwidth = max(self.bandwidth(coefficients, 0.5), given or 0)
        for _ in range(spec.BANDWIDTH_ROUNDS):
            coefficients = solve(coefficients, bandwidth)
            wanted = given or self.bandwidth(coefficients, self.target.rank)
            if 0.7 < wanted / bandwidth < 1.5:
                return coefficients, wanted
            bandwidth = max(wanted, bandwidth / 2)
        return coefficients, given or bandwidth


class Solved(NamedTuple):
    coefficients: Floats
    covariance: Floats
    bandwidth: float
    steps: int
    converged: bool
    statistics: FitStatistics | None = None  # under the prior
