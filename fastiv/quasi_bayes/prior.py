"""The prior of all the terms' coefficients: a mixture of normals with some flat directions.

A *part* is the prior of one term that can bend. It has several *candidates*: a Gaussian process'
kernel on one transformation of the variable. Each has a *line*, which is that transformation and
has a flat prior, and a *root*, a factor R of the process' covariance R R′. A *member* of the
mixture is a candidate with one value of the process' *amplitude* τ.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._matrices import block_diag
from .._types import Floats
from . import specification as spec
from .terms import Term, places_of


@dataclass(frozen=True, eq=False)
class Part:
    """The proper part of one term's prior. Under candidate k its coefficients are

        lines[k] @ β + τ × roots[k] @ z,

    with a flat prior on β and a standard normal z. The candidates are equally likely, and the first
    has its line in the untransformed variable.
    """

    columns: slice  # among all the terms' coefficients
    lines: Floats  # candidates × coefficients × (0 or 1)
    roots: Floats  # candidates × coefficients × any number
    is_endogenous: bool = False  # whether the term reads an endogenous regressor
    rough_candidates: tuple[int, ...] = (0,)  # from which a family of smoothnesses can be made


@dataclass(frozen=True, eq=False)
class Prior:
    """Independent parts, each with a candidate and an amplitude τ of its own."""

    free: Floats  # coefficients × the directions that have a flat prior under every candidate
    parts: tuple[Part, ...]
    amplitudes: Floats  # the values that τ can take
    weights: Floats  # their prior probabilities, up to a constant

    @classmethod
    def of(
        cls,
        terms: Sequence[Term],
        means: Floats,
        amplitude_units: Mapping[str, float],
        *,
        endogenous: Collection[str] = (),
        untransformed_lines: bool = False,
        linear_weight: float | None = None,
    ) -> "Prior":
        """Build the prior of the terms, each with mean zero. The constant is not among them.

        `means` are those of the terms' basis functions, and `amplitude_units` is the unit of τ for
        each variable. `untransformed_lines` is for instruments that are too few to tell a line in a
        variable from a line in its logarithm. `linear_weight` replaces the specification's.
        """
        free, parts = [], []
        for term, place in zip(terms, places_of(terms), strict=True):
            masses = np.maximum(means[place], 0).reshape(term.shape)
            priors = [
                summand.prior(masses, untransformed_line=untransformed_lines)
                for summand in term.summands
            ]
            free.append(np.hstack([prior.free for prior in priors]))
            for summand, prior in zip(term.summands, priors, strict=True):
                if len(prior.roots):
                    unit = max(amplitude_units[name] for name in summand.scaled_by)
                    is_endogenous = any(name in endogenous for name in summand.columns)
                    roots, rough = unit * prior.roots, prior.rough_candidates
                    parts.append(Part(place, prior.lines, roots, is_endogenous, rough))
        amplitudes = np.geomspace(spec.LEAST_AMPLITUDE, spec.MOST_AMPLITUDE, spec.AMPLITUDE_COUNT)
        rising = amplitudes**2 / (amplitudes**2 + spec.TYPICAL_AMPLITUDE**2)
        floor = spec.LINEAR_WEIGHT if linear_weight is None else linear_weight
        return cls(block_diag(*free), tuple(parts), amplitudes, floor + rising)

    @property
    def has_endogenous_bends(self) -> bool:
        return any(part.is_endogenous for part in self.parts)

    def capped_weights(self, ceiling: float) -> Floats:
        """Return the amplitudes' weights, which fall steeply beyond the ceiling."""
        return self.weights / (1 + (self.amplitudes / ceiling) ** spec.CEILING_STEEPNESS)

    def lines(self) -> Floats:
        """Return the directions with a flat prior, with each line in its untransformed variable."""
        return np.hstack([self.free, *(self.embedded(part, part.lines[0]) for part in self.parts)])

    def embedded(self, part: Part, directions: Floats) -> Floats:
        """Pad a part's directions (in columns) with zeros for the other terms' coefficients."""
        whole = np.zeros((len(self.free), directions.shape[1]))
        whole[part.columns] = directions
        return whole

    def simplified(self) -> "Prior":
        """Keep each part's first candidate, with one amplitude for all, for a pilot estimate."""
        if not self.parts:
            return self
        root = np.hstack([self.embedded(part, part.roots[0]) for part in self.parts])
        joint = Part(slice(None), np.empty((1, len(root), 0)), root[None])
        return replace(self, free=self.lines(), parts=(joint,))
