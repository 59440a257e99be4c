"""The terms of an unknown function. Each has a name, a basis and a prior, as in R's mgcv.

The function is a constant plus the sum of its terms. A term's prior has mean zero in the data, so
terms may overlap in their spans.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from .._types import Floats
from ..bases.axis import Axis
from ..bases.design import Design
from . import processes
from .factors import contrasts, factor_roots, has_no_shape, margin, unit_effects, without_end_masses


class TermPrior(NamedTuple):
    """Under candidate k, a term's coefficients are

        free @ α + lines[k] @ β + τ × roots[k] @ z,

    where α and β have flat priors, τ is the amplitude and z is standard normal.
    """

    free: Floats  # coefficients × any number
    lines: Floats  # candidates × coefficients × (0 or 1)
    roots: Floats  # candidates × coefficients × any number
    rough_candidates: tuple[int, ...] = (0,)  # from which a family of smoothnesses can be made


class Term(ABC):
    """One summand of an unknown function."""

    @property
    @abstractmethod
    def axes(self) -> tuple[Axis, ...]:
        """The bases whose tensor product is the term's basis."""

    @abstractmethod
    def prior(self, masses: Floats, *, untransformed_line: bool) -> TermPrior:
        """Return the prior of the term's coefficients.

        `masses` holds the means of the basis functions, with a dimension for each axis. With
        `untransformed_line`, a free line is one in the variable itself under every candidate.
        """

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns that the term reads."""
        return tuple(axis.name for axis in self.axes)

    @property
    def scaled_by(self) -> tuple[str, ...]:
        """The columns that set the unit of the prior's amplitude."""
        return self.columns

    @property
    def free_count(self) -> int:
        """How many free coefficients the term has beyond its variables' own lines and levels."""
        return 0

    @property
    def summands(self) -> tuple["Term", ...]:
        """The terms with independent priors that share this one's basis. It is their sum."""
        return (self,)

    @property
    def name(self) -> str:
        return " × ".join(self.columns)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True, eq=False)
class FreeLevels(Term):
    """Coefficients that no prior shrinks: the levels of a category, or the slope of a line."""

    axis: Axis

    @property
    def axes(self) -> tuple[Axis, ...]:
        return (self.axis,)

    def prior(self, masses: Floats, *, untransformed_line: bool) -> TermPrior:
        return _flat(contrasts(masses))


@dataclass(frozen=True, eq=False)
class Smooth(Term):
    """A main effect: a free line, plus a Gaussian process of unknown kind and amplitude."""

    axis: Axis

    @property
    def axes(self) -> tuple[Axis, ...]:
        return (self.axis,)

    def prior(self, masses: Floats, *, untransformed_line: bool) -> TermPrior:
        masses = without_end_masses(self.axis, masses)
        lines, roots = processes.candidates(self.axis.nodes, masses, untransformed_line)
        to_coefficients = self.axis.represent(np.eye(self.size))
        free = np.empty((self.size, 0))
        return TermPrior(free, to_coefficients @ lines, to_coefficients @ roots, processes.ROUGH)


@dataclass(frozen=True, eq=False)
class Interaction(Term):
    """The product of independent processes with mean zero, one for each of two or more variables.

    Each numeric variable's process is a line, with or without bends, and the candidates are all
    the combinations. Nothing is free.
    """

    factors: tuple[Axis, ...]

    @property
    def axes(self) -> tuple[Axis, ...]:
        return self.factors

    def prior(self, masses: Floats, *, untransformed_line: bool) -> TermPrior:
        choices = [factor_roots(axis, margin(masses, k)) for k, axis in enumerate(self.axes)]
        return _without_lines([reduce(np.kron, chosen) for chosen in product(*choices)])


@dataclass(frozen=True, eq=False)
class ThreeWay(Interaction):
    """A process in one variable, times the lines or levels of two others.

    Its basis also holds such a process times each of those two alone. These summands have their own
    amplitudes, and give the pairs more detail than their own coarse terms have.
    """

    bent: int  # which of the factors has the process

    @property
    def lines(self) -> list[Axis]:
        return [axis for k, axis in enumerate(self.axes) if k != self.bent]

    @property
    def name(self) -> str:
        names = (f"f({name})" if k == self.bent else name for k, name in enumerate(self.columns))
        return " × ".join(names)

    @property
    def summands(self) -> tuple[Term, ...]:
        return (self, *(_ConstantIn(self.factors, absent) for absent in self.lines))


@dataclass(frozen=True, eq=False)
class _ConstantIn(Interaction):
    """The interaction of all the factors but one, in the basis of them all."""

    absent: Axis

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes if axis is not self.absent)

    def prior(self, masses: Floats, *, untransformed_line: bool) -> TermPrior:
        roots = [factor_roots(axis, margin(masses, k))[0] for k, axis in enumerate(self.axes)]
        roots[self.axes.index(self.absent)] = self.absent.constant[:, None]
        return _without_lines([reduce(np.kron, roots)])


@dataclass(frozen=True, eq=False)
class FreeCells(Term):
    """The interaction of categories or binary variables, which no prior shrinks."""

    factors: tuple[Axis, ...]

    @property
    def axes(self) -> tuple[Axis, ...]:
        return self.factors

    @property
    def free_count(self) -> int:
        return math.prod(size - 1 for size in self.shape)

    def prior(self, masses: Floats, *, untransformed_line: bool) -> TermPrior:
        each = [contrasts(margin(masses, k)) for k in range(masses.ndim)]
        return _flat(reduce(np.kron, each))


@dataclass(frozen=True, eq=False)
class VaryingCoefficient(Term):
    """A function of one variable times others, which are centred: f(x) × (z − z̄).

    f is a free line plus a process, with mean zero. A multiplier's basis holds a line, or a
    category's levels, each of which then has a function of its own.
    """

    curve: Axis
    multipliers: tuple[Axis, ...]

    @property
    def axes(self) -> tuple[Axis, ...]:
        return self.curve, *self.multipliers

    @property
    def scaled_by(self) -> tuple[str, ...]:
        return (self.curve.name,)

    @property
    def free_count(self) -> int:
        return math.prod(axis.size - 1 for axis in self.multipliers)

    def prior(self, masses: Floats, *, untransformed_line: bool) -> TermPrior:
        own = Smooth(self.curve).prior(margin(masses, 0), untransformed_line=True)
        margins = [margin(masses, k) for k in range(1, masses.ndim)]
        free = reduce(np.kron, map(contrasts, margins), own.lines[0])
        effects = reduce(np.kron, map(unit_effects, margins))
        roots = np.kron(own.roots, effects)
        return TermPrior(free, np.empty((len(roots), self.size, 0)), roots, own.rough_candidates)


class GroupCurves(VaryingCoefficient):
    """A curve for each group, which the formula implies but does not write out.

    Unlike a written product, it becomes an `Interaction` if its slopes are poorly identified.
    """


@dataclass(frozen=True, eq=False)
class Absorbed(Term):
    """A main effect of which the fixed effects or the controls hold all but some directions."""

    axis: Axis
    remaining: Floats  # those directions, in columns, which are free

    @property
    def axes(self) -> tuple[Axis, ...]:
        return (self.axis,)

    def prior(self, masses: Floats, *, untransformed_line: bool) -> TermPrior:
        return _flat(self.remaining)


def main_effect(axis: Axis) -> Term:
    """Return a variable's own term. A category, or a variable with two values, has free levels."""
    return FreeLevels(axis) if has_no_shape(axis) else Smooth(axis)


def design_of(terms: Sequence[Term]) -> Design:
    """Return the terms' bases side by side."""
    return Design.of(*(term.axes for term in terms))


def places_of(terms: Sequence[Term]) -> list[slice]:
    """Return where each term's coefficients lie among those of all the terms."""
    ends = np.cumsum([term.size for term in terms]).tolist()
    return [slice(end - term.size, end) for term, end in zip(terms, ends, strict=True)]


def _flat(free: Floats) -> TermPrior:
    """Return the prior that is flat in these directions (columns), and has no process."""
    no_candidates = np.empty((0, len(free), 0))
    return TermPrior(free, no_candidates, no_candidates)


def _without_lines(roots: list[Floats]) -> TermPrior:
    """Return the prior with these candidates, of which the first has the most columns."""
    size, width = roots[0].shape
    padded = np.array([np.pad(root, ((0, 0), (0, width - root.shape[1]))) for root in roots])
    return TermPrior(np.empty((size, 0)), np.empty((len(roots), size, 0)), padded)
