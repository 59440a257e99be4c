"""The propensity score p = P(treated | instruments, controls), by maximum likelihood."""

from dataclasses import dataclass

import numpy as np

from ...._errors import IdentificationError
from ...._types import Floats
from ....bases.design import Column, Design
from ....moments.fixed_effects.effects import effects_of
from ....moments.gram import mean_products
from ....moments.variables import Variables
from ....rows.blocks import Block
from ....rows.sample import Sample
from ._indices import LinearProbability
from ._links import Identity, Link, Logit
from ._newton import inverse, maximum
from ._shrinkage import Shrinkage
from ._treatment import TREATED, Treatment

# The columns that hold the index η, the propensity F(η) and its derivative F′(η).
INDEX, PROPENSITY, DENSITY = " the propensity's index", " the propensity", " the propensity's slope"
CERTAIN = 1e-6  # a mean of p (1 − p) below which the treatment is predicted exactly


@dataclass(frozen=True, eq=False)
class Propensity:
    """A step that adds the columns INDEX, PROPENSITY and DENSITY to a block with its design."""

    link: Link
    index: Variables
    influence: Floats  # how the index's coefficients π move with the mean of design × score
    has_converged: bool = True

    @property
    def design(self) -> Design:
        return self.index.design

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that later steps read."""
        if isinstance(self.link, Logit):
            return PROPENSITY, DENSITY
        return PROPENSITY, DENSITY, INDEX

    def __call__(self, block: Block) -> Block:
        index = self.index(block)[:, 0]
        p, density = self.link.probability(index)
        return block.with_columns({INDEX: index, PROPENSITY: p, DENSITY: density})

    def score(self, block: Block) -> Floats:
        """Return the generalised residual, on a block that this step has extended."""
        if isinstance(self.link, Logit):  # whose probability need not be found again
            return block[TREATED] - block[PROPENSITY]
        return self.link.derivatives(block[INDEX], block[TREATED])[0]


def fit_propensity(
    sample: Sample, treatment: Treatment, linear: LinearProbability, link: Link
) -> Propensity:
    """Fit the propensity on rows that have the `linear` model's indices."""
    candidates = linear.design + linear.propensity_bends.design
    if isinstance(link, Identity):
        return _least_squares(sample, treatment, linear, candidates)

    start = link.index_of(linear.share_treated) * np.eye(candidates.size)[0]
    last, has_converged = maximum(sample, candidates, link, start)
    if last.information[0, 0] < CERTAIN:
        raise _predicted_exactly(treatment)
    index = Variables(candidates, last.solution[:, None])
    return Propensity(link, index, inverse(last.information), has_converged)


def _least_squares(
    sample: Sample, treatment: Treatment, linear: LinearProbability, design: Design
) -> Propensity:
    gram = mean_products(sample, design + Design.of(Column(TREATED)))
    influence = inverse(gram[:-1, :-1])
    coefficients = influence @ gram[:-1, -1]
    if gram[-1, -1] - coefficients @ gram[:-1, -1] < CERTAIN:
        raise _predicted_exactly(treatment)
    index = _with_effects(sample, design, coefficients, linear.shrinkage)
    return Propensity(Identity(), index, influence)


def _with_effects(
    sample: Sample, design: Design, coefficients: Floats, shrinkage: Shrinkage | None
) -> Variables:
    """Return a linear fit of the treatment, which includes any fixed effects."""
    if not sample.layout.absorbed:
        return Variables(design, coefficients[:, None])
    whole = design + Design.of(Column(TREATED))
    subtracted = effects_of(sample, whole).of(whole, np.append(coefficients, -1)[:, None])
    subtracted = shrinkage.added_to(subtracted, np.ones(1)) if shrinkage else subtracted
    return Variables(design, coefficients[:, None], subtracted)


def _predicted_exactly(treatment: Treatment) -> IdentificationError:
    return IdentificationError(
        f"The instruments and controls predict {treatment.name} exactly, so nobody's resistance is "
        "revealed. With full compliance, linear_iv gives the average treatment effect."
    )
