"""Functions of the resistance u, their integrals, and their prior.

The potential outcomes have the means s(u) − τ(u) / 2 and s(u) + τ(u) / 2, where τ is the marginal
treatment effect and s is their average. So nothing depends on which state is called the treatment.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from fastiv_ext import kernels

from ...._types import Floats
from ....bases.axis import Axis
from ....bases.families import BSpline
from ....quasi_bayes import processes
from ....quasi_bayes import specification as spec
from ....quasi_bayes.prior import Prior
from ....quasi_bayes.terms import Term, TermPrior
from ._propensity import PROPENSITY

RESISTANCE = "u"
CUBIC = 3


def spline(name: str, degree: int, breaks: Floats) -> Axis:
    family, table = BSpline(degree, knots=list(breaks)), kernels.bspline_table(breaks, degree)
    return Axis(name, family, breaks[0], breaks[-1], breaks, len(breaks) - 1, table, degree + 1, 1)


@dataclass(frozen=True, eq=False)
class ResistanceBasis:
    """B-splines on [0, 1]. With one segment they are Bernstein's polynomials."""

    degree: int
    breaks: Floats

    @cached_property
    def axis(self) -> Axis:
        return spline(RESISTANCE, self.degree, self.breaks)

    @property
    def size(self) -> int:
        return self.axis.size

    @cached_property
    def integral_axis(self) -> Axis:
        """The splines in the propensity p that hold each function's integral from 0 to p."""
        return spline(PROPENSITY, self.degree + 1, self.breaks)

    @cached_property
    def masses(self) -> Floats:
        """Each function's integral over [0, 1]."""
        knots = np.pad(self.breaks, self.degree, mode="edge")
        return (knots[self.degree + 1 :] - knots[: self.size]) / (self.degree + 1)

    @cached_property
    def integration(self) -> Floats:
        """The matrix from a function's coefficients to those of its integral (de Boor 1978)."""
        return np.tri(self.size + 1, self.size, -1) * self.masses

    def integrals(self, points: Floats) -> Floats:
        """Return each function's integral from 0 to each point."""
        return self.integral_axis.matrix(points) @ self.integration

    def means_below(self, points: Floats) -> Floats:
        """Return each function's mean over (0, p), which the treated with the propensity p show."""
        return self._means(self.integrals(points), points, end=0.0)

    def means_above(self, points: Floats) -> Floats:
        """Return each function's mean over (p, 1), which the untreated show."""
        return self._means(self.masses - self.integrals(points), 1 - points, end=1.0)

    def _means(self, integrals: Floats, lengths: Floats, end: float) -> Floats:
        is_empty = (lengths < 1e-9)[:, None]
        means = integrals / np.where(is_empty, 1, lengths[:, None])
        return np.where(is_empty, self.axis.matrix(np.array([end])), means)

    @cached_property
    def slope(self) -> Floats:
        """The combination that gives a function's slope on u, for each standard deviation of u.

        By parts, ∫ (u − ½) f = ½ ∫ f − ∫ (the integral of f from 0 to p) dp.
        """
        twice = ResistanceBasis(self.degree + 1, self.breaks).masses @ self.integration
        return np.sqrt(12) * (self.masses / 2 - twice)

    def for_regression(self, low: float, high: float) -> Axis:
        """Return a basis in the propensity that holds the means, when it lies between two limits.

        A polynomial's is placed on that range, on which Bernstein's would be nearly collinear.
        """
        if len(self.breaks) > 2:
            return replace(self.axis, name=PROPENSITY)
        return spline(PROPENSITY, self.degree, np.array([low, high]))

    def polynomials(self) -> Floats:
        """Return the Legendre polynomials from degree one up, each with a unit mean square."""
        values = np.polynomial.legendre.legvander(2 * self.axis.nodes - 1, self.degree)
        return self.axis.represent(values * np.sqrt(2 * np.arange(self.degree + 1) + 1))[:, 1:]


def polynomial_basis(degree: int) -> ResistanceBasis:
    return ResistanceBasis(degree, np.array([0.0, 1.0]))


@cache
def rich_basis() -> ResistanceBasis:
    lower = np.array([0, *spec.RESISTANCE_KNOTS])
    return ResistanceBasis(CUBIC, np.concatenate([lower, [0.5], 1 - lower[::-1]]))


@dataclass(frozen=True, eq=False)
class Response(Term):
    """A free line plus a Gaussian process, in u itself or in its normal score.

    A line in the normal score is the selection model of Heckman (1979).
    """

    axis: Axis

    @property
    def axes(self) -> tuple[Axis, ...]:
        return (self.axis,)

    def prior(self, masses: Floats, *, untransformed_line: bool) -> TermPrior:
        from scipy.special import ndtri

        nodes, end = self.axis.nodes, spec.NORMAL_SCALE_END
        both = nodes, ndtri(np.clip(nodes, end, 1 - end))
        scales = np.array([processes.standardised(own, masses) for own in both])
        roots = processes.process_roots(scales, masses)
        lines = np.repeat(scales, len(roots) // len(scales), axis=0)[:, :, None]
        to_coefficients = self.axis.represent(np.eye(self.size))
        free = np.empty((self.size, 0))
        return TermPrior(free, to_coefficients @ lines, to_coefficients @ roots, processes.ROUGH)


def response_prior(basis: ResistanceBasis, deviation: float) -> tuple[tuple[Term, ...], Prior]:
    """Return the terms τ and s, and their prior for an outcome with this standard deviation.

    A potential outcome's mean given u varies no more than the outcome does, which caps the bends.
    """
    terms = (Response(basis.axis),) * 2
    masses, units = np.tile(basis.masses, 2), {RESISTANCE: deviation}
    prior = Prior.of(terms, masses, units, linear_weight=spec.RESPONSE_LINEAR_WEIGHT)
    return terms, replace(prior, weights=prior.capped_weights(spec.RESPONSE_CEILING))
