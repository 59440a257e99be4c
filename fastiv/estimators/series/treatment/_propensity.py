"""The propensity score p = P(treated | instruments, controls), by maximum likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from ...._errors import IdentificationError
from ...._types import Floats
from ....bases.design import Column, Design
from ....moments.collinearity import independent_columns
from ....moments.fixed_effects.effects import effects_of
from ....moments.gram import cross, mean_products
from ....moments.variables import Variables
from ....rows.blocks import Block
from ....rows.sample import Sample
from ....solvers.gauss_newton import MOST_HALVINGS, gauss_newton
from ....solvers.whitening import whiten
from ._indices import OF_ALL, OF_INSTRUMENTS, LinearProbability
from ._shrinkage import Shrinkage
from ._treatment import TREATED, Treatment

# The columns that hold the index η, the propensity F(η) and its derivative F′(η).
INDEX, PROPENSITY, DENSITY = " the propensity's index", " the propensity", " the propensity's slope"
LAST_STEP = 0.03  # in standard errors. What is left after it is about its square over √n
MOST_STEPS = 60  # a group that is never treated takes about one for each factor e in the rows
CERTAIN = 1e-6  # a mean of p (1 − p) below which the treatment is predicted exactly
LARGEST_INDEX = 35.0  # beyond which a probability is 0 or 1 to rounding


class Link(Protocol):
    def probability(self, index: Floats) -> tuple[Floats, Floats]:
        """Return F(η) and F′(η)."""

    def derivatives(self, index: Floats, treated: Floats) -> tuple[Floats, Floats]:
        """Return the log likelihood's first derivative in η, and minus its second."""

    def index_of(self, probability: float) -> float: ...


class Logit:
    def probability(self, index: Floats) -> tuple[Floats, Floats]:
        p = 1 / (1 + np.exp(np.minimum(-index, LARGEST_INDEX)))
        return p, p * (1 - p)

    def derivatives(self, index: Floats, treated: Floats) -> tuple[Floats, Floats]:
        p, density = self.probability(index)
        return treated - p, density

    def index_of(self, probability: float) -> float:
        return float(np.log(probability / (1 - probability)))


class Probit:
    def probability(self, index: Floats) -> tuple[Floats, Floats]:
        from scipy.special import ndtr

        return ndtr(index), np.exp(-index * index / 2) / np.sqrt(2 * np.pi)

    def derivatives(self, index: Floats, treated: Floats) -> tuple[Floats, Floats]:
        from scipy.special import erfcx

        sign = 2 * treated - 1
        inverse_mills = sign * np.sqrt(2 / np.pi) / erfcx(-sign * index / np.sqrt(2))
        return inverse_mills, inverse_mills * (inverse_mills + index)

    def index_of(self, probability: float) -> float:
        from scipy.special import ndtri

        return float(ndtri(probability))


class Identity:
    """The linear probability model. It is fitted by least squares, and then clipped to [0, 1]."""

    def probability(self, index: Floats) -> tuple[Floats, Floats]:
        p = np.clip(index, 0, 1)
        return p, 1.0 * (p == index)

    def derivatives(self, index: Floats, treated: Floats) -> tuple[Floats, Floats]:
        return treated - index, np.ones(len(index))

    def index_of(self, probability: float) -> float:
        return probability


LINKS: dict[str, Link] = {"logit": Logit(), "probit": Probit(), "linear": Identity()}


@dataclass(frozen=True, eq=False)
class Propensity:
    """As a step, it adds the columns INDEX, PROPENSITY and DENSITY to a block with its design."""

    link: Link
    index: Variables
    influence: Floats  # how the index's coefficients π move with the mean of design × score
    share_treated: float
    has_converged: bool = True

    @property
    def design(self) -> Design:
        return self.index.design

    def __call__(self, block: Block) -> Block:
        index = self.index(block)[:, 0]
        p, density = self.link.probability(index)
        return block.with_columns({INDEX: index, PROPENSITY: p, DENSITY: density})

    def score(self, block: Block) -> Floats:
        """Return the generalised residual, on a block that this step has extended."""
        return self.link.derivatives(block[INDEX], block[TREATED])[0]


def fit_propensity(
    sample: Sample, treatment: Treatment, linear: LinearProbability, link: Link
) -> Propensity:
    """Fit the propensity on rows that have the `linear` model's indices."""
    candidates = linear.design + linear.indices.bends(OF_INSTRUMENTS, OF_ALL)
    gram = mean_products(sample, candidates + Design.of(Column(TREATED)))
    kept = independent_columns(gram[:-1, :-1], gram.diagonal()[:-1])
    design, share = candidates.subset(kept).without_unused(), float(gram[0, -1])
    influence = _inverse(gram[np.ix_(kept, kept)])
    coefficients = influence @ gram[kept, -1]
    if share - coefficients @ gram[kept, -1] < CERTAIN:
        raise _predicted_exactly(treatment)
    if isinstance(link, Identity):
        return Propensity(
            link, _with_effects(sample, design, coefficients, linear.shrinkage), influence, share
        )

    # Start from the link's tangent at the share treated.
    centre, constant = link.index_of(share), np.eye(design.size)[0]
    density = link.probability(np.array([centre]))[1]
    start = centre * constant + (coefficients - share * constant) / density
    linearise = partial(_newton_step, sample, design, link)
    last, _ = gauss_newton(linearise, linearise(start), _Overshoot(), MOST_STEPS)
    if last.information[0, 0] < CERTAIN:
        raise _predicted_exactly(treatment)
    index = Variables(design, (last.point + last.step)[:, None])
    return Propensity(link, index, _inverse(last.information), share, last.size < LAST_STEP)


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


def _inverse(matrix: Floats) -> Floats:
    root = whiten(matrix, 1e-14)
    return root @ root.T


def _predicted_exactly(treatment: Treatment) -> IdentificationError:
    return IdentificationError(
        f"The instruments and controls predict {treatment.name} exactly, so nobody's resistance is "
        "revealed. With full compliance, linear_iv gives the average treatment effect."
    )


class _Newton(NamedTuple):
    point: Floats
    step: Floats
    size: float  # of the step, in standard errors
    gradient: Floats
    information: Floats


def _newton_step(
    sample: Sample, design: Design, link: Link, point: Floats, _: _Newton | None = None
) -> _Newton:
    sums = sample.reduce(partial(_likelihood_sums, design, link, point))
    gradient, information = (own / sample.weight for own in sums)
    step = _inverse(information) @ gradient
    size = float(np.sqrt(max(sample.nobs * step @ gradient, 0)))
    return _Newton(point, step, size, gradient, information)


def _likelihood_sums(
    design: Design, link: Link, point: Floats, block: Block
) -> tuple[Floats, Floats]:
    score, curvature = link.derivatives(design.dot(block, point), block[TREATED])
    gradient = cross(block, design, Design.of(Column(None)), block.weigh(score))[:, 0]
    return gradient, cross(block, design, None, block.weigh(curvature))


class _Overshoot:
    """A step rule for a concave likelihood, which halves a step that goes far past the maximum."""

    def lengths(self, current: _Newton) -> Sequence[float]:
        return [] if current.size < LAST_STEP else [0.5**k for k in range(MOST_HALVINGS)]

    def accepts(self, current: _Newton, trial: _Newton, length: float) -> bool:
        return bool(trial.gradient @ current.step > -0.5 * current.gradient @ current.step)
