"""Discrete variables as cells: their probabilities, mean outcomes and sampling error."""

import math
from dataclasses import dataclass

import numpy as np

from .._checks import MAX_COLUMNS
from .._errors import FastIVError
from .._types import Floats
from ..bases.design import Design
from ..bases.families import Indicator
from ..bases.placing import place
from ..bases.sieve import centred_outcome
from ..rows.blocks import Block
from ..rows.sample import Sample
from .gram import mean_products
from .scores import ONE, score_covariance_matrix


def cell_design(sample: Sample, names: tuple[str, ...]) -> Design:
    """Return a dummy for each combination of values, with the last variable changing fastest."""
    axes = tuple(place(sample, name, Indicator()) for name in names)
    if (count := math.prod(axis.size for axis in axes)) > MAX_COLUMNS:
        raise FastIVError(
            f"The values of {', '.join(names)} make {count:,} combinations, too many to treat as "
            f"discrete (the limit is {MAX_COLUMNS:,}). Group them, or use a method for continuous "
            "variables."
        )
    return Design.of(axes)


@dataclass(frozen=True, eq=False)
class Cells:
    design: Design
    shares: Floats
    means: Floats  # of the outcome less its overall mean; zero in an empty cell
    # Of [means, shares]. It is valid for functions whose gradient in the shares has mean zero.
    covariance: Floats

    @classmethod
    def of(cls, sample: Sample, names: tuple[str, ...]) -> "Cells":
        design, outcome = cell_design(sample, names), Design.of(centred_outcome(sample))
        shares, totals = mean_products(sample, design, ONE + outcome).T
        inverse = 1 / np.where(shares > 0, shares, np.inf)
        means = totals * inverse

        def factors(block: Block) -> tuple[Block, list[Floats]]:
            return block, [(design + outcome).dot(block, np.append(-means, 1)), np.ones(len(block))]

        scale = np.append(inverse, np.ones(len(shares)))
        of_scores = score_covariance_matrix(sample, [design, design], factors)
        return cls(design, shares, means, of_scores * np.outer(scale, scale))
