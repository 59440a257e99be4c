"""The moments' robust covariance, and how far a sample of this kind lets it be trusted."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from .._types import Floats, Later
from ..bases.design import Design
from ..bases.sieve import Sieve
from ..moments import powers
from ..moments.fixed_effects.effects import residualised_for_scores
from ..moments.scores import ONE, start_score_covariance
from ..moments.variables import Variables, residuals
from ..rows.blocks import Block
from ..rows.clusterings import nested_dummies
from ..rows.levels import absorbed_dummies
from ..rows.sample import Sample
from .reference_laws import normal_quantile

# The robust covariance and a multiple of the identity get equal say in the moments' weighting when
# there are this many independent units for each moment.
UNITS_PER_MOMENT = 30


@dataclass(frozen=True, eq=False)
class MomentNoise:
    covariance: Floats  # of the mean of the sieve's left side × residual, uncorrected
    factor: float  # its small-sample correction
    units: float  # how many equal, independent units with normal errors it is worth

    def whitener(self, covariance: Floats, floor: float) -> Floats:
        """For some combinations' covariance, shrunk toward its mean eigenvalue as far as units
        are scarce. Weights that follow the sample's own noise would bias the fit."""
        count = len(covariance)
        trust = self.units / (self.units + UNITS_PER_MOMENT * count)
        level = max(np.trace(covariance) / count, floor)
        shrunk = trust * covariance + (1 - trust) * level * np.eye(count)
        return solve_triangular(np.linalg.cholesky(shrunk), np.eye(count), lower=True)


def moment_noise(
    sample: Sample, sieve: Sieve, coefficients: Floats, variance: float, lags: int | None
) -> MomentNoise:
    """One pass, for the residuals of a fit, whose mean square is `variance`.

    The units are (Σ weight)² / Σ weight² over the rows or clusters, and for a time series the
    degrees of freedom of Bartlett's estimate. Heavy tails, as of a rare outcome, make them worth
    less: the same count with weight × residual² for the weight is a third of it for normal errors.
    """
    if not powers.suits_scores(sample, sieve, lags):
        errors = partial(_only_column, residuals(sample, sieve, coefficients))
        design = residualised_for_scores(sample, sieve, coefficients)
        return start_noise(sample, sieve, design, errors, variance, lags)()
    sums = powers.score_sums(sample, sieve, coefficients[:, None])
    unevenness = sums.fourth_powers[0] / variance / variance / sample.weight**2
    units = sample.effective_rows
    return _noise(sample, sieve, sums.grams[0] / sample.weight**2, units, unevenness)


def _only_column(values: Variables, block: Block) -> Floats:
    return values(block)[:, 0]


def start_noise(
    sample: Sample,
    sieve: Sieve,
    design: Design,
    errors: Callable[[Block], Floats],
    variance: float,
    lags: int | None = None,
) -> Later[MomentNoise]:
    """`moment_noise` for any errors, by way of the next pass. `design` is the sieve's left side,
    net of any effects."""
    clustered = bool(sample.clusters)

    def factors(block: Block) -> tuple[Block, list[Floats]]:
        own = errors(block)
        return block, [own, own * own / variance, *[np.ones(len(block))] * clustered]

    designs, size = [design, ONE, *[ONE] * clustered], design.size
    spread = start_score_covariance(sample, designs, factors, lags, joint=False)

    def noise() -> MomentNoise:
        whole, units = spread(), sample.effective_rows
        if clustered:
            units = 1 / whole.signed()[-1, -1]  # ONE × 1 gives Σ (a cluster's share of weight)²
        elif lags:
            units *= 1.5 / (lags + 1)
        covariance = whole.among(slice(size)).matrix()
        return _noise(sample, sieve, covariance, units, whole.signed()[size, size])

    return noise


def _noise(
    sample: Sample, sieve: Sieve, covariance: Floats, units: float, unevenness: float
) -> MomentNoise:
    """The unevenness is Σ (a unit's share of the squared residuals)²."""
    factor = _small_sample_factor(sample, sieve, units)
    return MomentNoise(covariance, factor, 1 / max(1 / units, unevenness / 3))


def student_factor(units: float) -> float:
    """The multiple of a variance that puts Student's t in place of the normal law, at 95%."""
    from scipy.special import stdtrit

    return float(stdtrit(max(units - 1, 1), 0.975) / normal_quantile(0.95)) ** 2


def _small_sample_factor(sample: Sample, sieve: Sieve, units: float) -> float:
    """For the units that the line uses up, the rows that controls and effects do, and for t."""
    free = nested_dummies(sample, sieve.controls.owners)
    spent = max(sieve.controls.size + absorbed_dummies(sample) - free, 0)
    rows = sample.nobs / (sample.nobs - spent)
    return float(max(units, 3) / max(units - 2, 1) * rows * student_factor(units))
