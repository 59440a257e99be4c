"""The overidentification (J) statistic of a penalised fit."""

from typing import NamedTuple

import numpy as np

from .._types import Floats
from . import specification as spec


class ChiSquare(NamedTuple):
    """A statistic whose null distribution is about χ², with degrees of freedom of any size."""

    statistic: float
    df: float


def j_statistic(
    target: Floats, hat: Floats, covariance: Floats, *, conservative: bool = True
) -> ChiSquare | None:
    """Return the squared length of a fit's residual moments, or None if it has none to spare.

    The moments are whitened, with the sampling covariance M, and their fitted values are H target.
    Under the prior the residual moments (I − H) target have the covariance

        (I − H) + (I − H)(M − I)(I − H)′,

    of which (I − H) M (I − H)′ is sampling error and the rest is regularisation bias. Their squared
    length is matched to a χ² in its mean and variance (Satterthwaite's approximation).

    The prior expects more bias than most curves leave, which makes that test `conservative`.
    Otherwise the bias part is multiplied by H, which leaves it out in the directions that the fit
    shrinks to zero, and the size is right.
    """
    residual_maker = np.eye(len(hat)) - hat
    sampling = residual_maker @ covariance @ residual_maker.T
    bias = residual_maker - residual_maker @ residual_maker.T
    total = sampling + (bias if conservative else hat @ bias)
    mean, half_variance = np.trace(total), np.sum(total * total.T)
    if np.trace(residual_maker) < spec.FEWEST_SPARE_MOMENTS or mean <= 0:
        return None
    squared_length = np.sum((residual_maker @ target) ** 2)
    return ChiSquare(float(squared_length * mean / half_variance), float(mean**2 / half_variance))
