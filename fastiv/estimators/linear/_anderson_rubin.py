"""The Anderson–Rubin confidence set, which is valid however weak the instruments are."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import eigvals

from ..._errors import FastIVError
from ..._types import Floats

# With more instruments, the eigenvalue problem for the set's ends would take minutes.
MOST_SOLVED_EXACTLY = 100
PROBES = 24  # the grid points on each side of the estimate that then search for the ends


class NullDistribution(NamedTuple):
    """The Wald statistic's null distribution: `scale` × k × F(k, `df`), for k instruments."""

    scale: float
    df: int
    # If the covariance is a sum of this many squared scores that are not centred, the statistic is
    # W / (1 + W / sampling_units), where W is Hotelling's T², which has that distribution.
    sampling_units: float = np.inf

    def critical_value(self, count: int, level: float) -> float:
        from scipy.special import fdtri

        centred = self.scale * count * float(fdtri(count, self.df, level))
        return centred / (1 + centred / self.sampling_units)


@dataclass(frozen=True, eq=False)
class ReducedForm:
    """The regressions of the fit's residual u and of the regressor x on the excluded instruments.

    The slope β = estimate + t × unit leaves the error u − t x, whose own slopes on the instruments
    are g(t) = g_u − t g_x, with the covariance V(t) = V_uu − t (V_ux + V_xu) + t² V_xx.
    """

    estimate: float
    unit: float
    slopes: Floats  # (u, x) × instruments
    covariance: Floats  # of the slopes, flattened row by row
    distribution: NullDistribution
    _statistics: dict[float, float] = field(default_factory=dict)

    @cached_property
    def _blocks(self) -> tuple[Floats, Floats, Floats]:
        """Return the coefficients of V(t) on 1, t and t²."""
        count = self.slopes.shape[1]
        (own, mixed), (_, last) = self.covariance.reshape(2, count, 2, count).swapaxes(1, 2)
        return own, -mixed - mixed.T, last

    @property
    def is_quick(self) -> bool:
        """Whether the set costs so little that a summary may show it unasked."""
        return self.slopes.shape[1] <= MOST_SOLVED_EXACTLY

    @property
    def is_singular(self) -> bool:
        variances = np.linalg.eigvalsh(self._blocks[0])
        return bool(variances[0] <= 1e-12 * variances[-1])

    def wald(self, t: float) -> float:
        """Return the Anderson–Rubin statistic g(t)′ V(t)⁻¹ g(t)."""
        if t not in self._statistics:
            own, mixed, last = self._blocks
            slopes = self.slopes[0] - t * self.slopes[1]
            solved = np.linalg.solve(own + t * (mixed + t * last), slopes)
            self._statistics[t] = float(slopes @ solved)
        return self._statistics[t]

    def _crossings(self, critical: float) -> Floats:
        """Return candidates that include every t at which g′V⁻¹g = critical.

        They are the real parts of the roots of det(critical V − g g′), which is a quadratic
        eigenvalue problem.
        """
        u, x = self.slopes
        products = np.outer(u, u), -np.outer(u, x) - np.outer(x, u), np.outer(x, x)
        size = critical * np.trace(self.covariance) + x @ x
        pairs = zip(self._blocks, products, strict=True)
        constant, linear, square = ((critical * block - own) / size for block, own in pairs)
        unit, zero = np.eye(len(u)), np.zeros((len(u), len(u)))
        roots = eigvals(
            np.block([[zero, unit], [-constant, -linear]]), np.block([[unit, zero], [zero, square]])
        )
        return np.unique(roots[np.isfinite(roots)].real)

    def _probes(self, critical: float) -> Floats:
        """Return values of t, between any two of which the test changes its verdict at most once.

        With many instruments it varies slowly, so a geometric grid and its least value will do.
        """
        from scipy.optimize import minimize_scalar

        if self.is_quick:
            roots = self._crossings(critical)
            reach = 1 + 2 * np.abs(roots).max(initial=0)
            return np.concatenate([[-reach], (roots[1:] + roots[:-1]) / 2, [reach]])
        side = np.append(np.geomspace(1e-2, 1e2, PROBES - 1), 1e8)
        grid = np.concatenate([-side[::-1], [0], side])
        least = int(np.clip(np.argmin(list(map(self.wald, grid))), 1, len(grid) - 2))
        if self.wald(grid[least]) <= critical:
            return grid
        return np.sort([*grid, minimize_scalar(self.wald, bounds=grid[[least - 1, least + 1]]).x])

    def accepted(self, level: float) -> pd.DataFrame:
        """Return the intervals of slopes that the test does not reject."""
        from scipy.optimize import brentq

        count = self.slopes.shape[1]
        if self.is_singular:
            raise FastIVError(
                f"The covariance of the {count} instruments' slopes is singular: the fit is exact, "
                "or there are too few clusters. Use fewer instruments."
            )
        critical = self.distribution.critical_value(count, level)
        probes = self._probes(critical)
        inside = [self.wald(t) <= critical for t in probes]
        limits = [-np.inf] if inside[0] else []
        for ends, (before, after) in zip(pairwise(probes), pairwise(inside), strict=True):
            if before != after:
                limits.append(
                    brentq(lambda t: self.wald(t) - critical, *ends, xtol=1e-14, maxiter=500)
                )
        if inside[-1]:
            limits.append(np.inf)
        pieces = self.estimate + self.unit * np.reshape(limits, (-1, 2))
        return pd.DataFrame(pieces, columns=["lower", "upper"])


@dataclass(frozen=True, eq=False)
class VarianceRatio:
    """The variance of u − t x that very many instruments explain, over its null expectation.

    Both are quadratic forms in (1, −t), and their ratio is an F statistic. This is a jackknife
    Anderson–Rubin test, with a χ² in place of the usual normal law.
    """

    estimate: float
    explained: Floats
    noise: Floats
    df: float
    residual_df: float
    is_quick = True
    is_singular = False

    def accepted(self, level: float) -> pd.DataFrame:
        """Return the intervals of slopes that are not rejected, by a quadratic inequality in t."""
        from scipy.special import fdtri

        excess = self.explained - fdtri(self.df, self.residual_df, level) * self.noise
        constant, middle, square = excess[0, 0], excess[0, 1], excess[1, 1]
        discriminant = middle**2 - constant * square
        if discriminant < 0:
            limits = [] if square > 0 else [-np.inf, np.inf]
        else:
            limits = sorted((middle + sign * np.sqrt(discriminant)) / square for sign in (-1, 1))
            limits = limits if square > 0 else [-np.inf, *limits, np.inf]
        return pd.DataFrame(self.estimate + np.reshape(limits, (-1, 2)), columns=["lower", "upper"])
