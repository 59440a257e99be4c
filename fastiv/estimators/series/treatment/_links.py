"""The links F in p = F(η), where the index η is linear in the instruments and the controls."""

from typing import Protocol

import numpy as np

from ...._types import Floats

LARGEST_INDEX = 30.0  # beyond which a logit's probability is 0 or 1 to rounding
ROUNDING = 1e-9  # by which a cell that is never treated may miss zero
LEAST_CURVATURE = 1e-100


class Link(Protocol):
    def probability(self, index: Floats) -> tuple[Floats, Floats]:
        """Return F(η) and F′(η)."""

    def derivatives(self, index: Floats, treated: Floats) -> tuple[Floats, Floats]:
        """Return the log likelihood's first derivative in η, and minus its second."""

    def index_of(self, probability: float) -> float: ...


class Logit:
    def probability(self, index: Floats) -> tuple[Floats, Floats]:
        odds = np.exp(np.clip(index, -LARGEST_INDEX, LARGEST_INDEX))
        divisor = 1 + odds
        p = np.divide(odds, divisor, out=odds)
        return p, np.divide(p, divisor, out=divisor)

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
        return inverse_mills, np.maximum(inverse_mills * (inverse_mills + index), LEAST_CURVATURE)

    def index_of(self, probability: float) -> float:
        from scipy.special import ndtri

        return float(ndtri(probability))


class Identity:
    """The linear probability model. It is fitted by least squares, and then clipped to [0, 1]."""

    def probability(self, index: Floats) -> tuple[Floats, Floats]:
        p = np.clip(index, 0, 1)
        return p, 1.0 * (np.abs(p - index) < ROUNDING)

    def derivatives(self, index: Floats, treated: Floats) -> tuple[Floats, Floats]:
        return treated - index, np.ones(len(index))

    def index_of(self, probability: float) -> float:
        return probability


LINKS: dict[str, Link] = {"logit": Logit(), "probit": Probit(), "linear": Identity()}
