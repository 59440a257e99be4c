"""From a rich sieve's moments to a posterior whose covariance also holds in repeated samples."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from .._types import Floats
from ..moments.gram import Moments
from ..moments.scores import ONE, score_covariance
from ..rows.blocks import Block
from ..rows.sample import Sample
from ..solvers.net_moments import NetMoments
from ..solvers.posterior import Posterior, posterior
from ..solvers.priors import Prior
from .bands import normal_quantile
from .reference_laws import chi_square_tail
from .sandwich import moment_covariance, residual

# The moments' robust covariance and a multiple of the identity get equal say in their weighting
# when there are this many independent units for each moment.
UNITS_PER_MOMENT = 30
# A regression leaves little unseen, and its bias gathers at g's sharpest features, where a prior
# that is the same everywhere understates it. So the prior's share of its variance is scaled up.
REGRESSION_ALLOWANCE = 2.0


class Misfit(NamedTuple):
    """How far the fit is from meeting the moments, on the scale of a χ² with this freedom."""

    statistic: float
    freedom: float
    pvalue: float


@dataclass(frozen=True, eq=False)
class PosteriorFit:
    moments: Moments
    coefficients: Floats  # on the sieve's regressors and controls
    influence: Floats  # they are this times the mean of instruments × outcome
    covariance: Floats
    remainder: Floats  # the covariance less the plain sandwich: bias, and the allowances
    parameters: float  # the effective number of them in g, its level included
    misfit: Misfit | None  # None when no moments are to spare
    line_misfit: Misfit | None  # that of the best straight line


def fit_posterior(sample: Sample, net: NetMoments, prior: Prior, lags: int | None) -> PosteriorFit:
    """With M the robust covariance of the whitened moments, L the posterior mean's map from them
    and V the posterior covariance, which takes M to be I, the covariance of b is

        (V − L L′) + L M L′ + lean lean′:

    what the prior leaves open, the sampling error, and the pull toward least squares.
    """
    pilot = net.coefficients(_pilot(net, prior, sample.nobs))
    scores, units = _scores(sample, net.moments, pilot, lags)
    corrected = _small_sample_factor(sample, net.moments, units) * scores
    spread = net.instruments.T @ corrected @ net.instruments
    floor = 1e-12 * net.spread**2 / sample.nobs
    whitener = _whitener(spread, units, floor)
    operator, target = whitener @ net.operator, whitener @ net.target
    found = posterior(operator, target, 1.0, prior)

    lean = _lean(net, found)
    left_open = found.covariance - found.influence @ found.influence.T
    allowance = 1.0 if sample.layout.endogenous else REGRESSION_ALLOWANCE
    bias = allowance * left_open + np.outer(lean, lean)
    completion = net.completion()
    influence = completion @ found.influence @ whitener @ net.instruments.T + net.lift() @ net.ols
    covariance = completion @ bias @ completion.T + influence @ corrected @ influence.T
    hat, whitened = operator @ found.influence, whitener @ spread @ whitener.T
    lines = np.linalg.qr(operator @ prior.lines())[0]
    return PosteriorFit(
        moments=net.moments,
        coefficients=net.coefficients(found.mean),
        influence=influence,
        covariance=covariance,
        remainder=covariance - influence @ scores @ influence.T,
        parameters=1 + float(np.trace(hat)),
        misfit=_misfit(target, hat, whitened),
        line_misfit=_misfit(target, lines @ lines.T, whitened),
    )


def _pilot(net: NetMoments, prior: Prior, nobs: int) -> Floats:
    """A curve for the residuals. Each round takes its noise level from the one before."""
    simplified, curve = prior.simplified(), np.zeros(net.operator.shape[1])
    for _ in range(3):
        noise = np.sqrt(net.residual_variance(curve) / nobs)
        curve = posterior(net.operator, net.target, noise, simplified).mean
    return curve


def _scores(
    sample: Sample, moments: Moments, coefficients: Floats, lags: int | None
) -> tuple[Floats, float]:
    """The moments' covariance, and how many equal, independent units it is worth.

    That is (Σ weight)² / Σ weight² over the rows or clusters, and for a time series the degrees of
    freedom of Bartlett's estimate.
    """
    sieve = moments.sieve
    if not sample.clusters:
        rows = sample.weight**2 / sample.profile.squared_weight
        units = 1.5 * rows / (lags + 1) if lags else rows
        return moment_covariance(sample, sieve, coefficients, lags), units

    def factors(block: Block) -> tuple[Block, list[Floats]]:
        return block, [residual(sieve, coefficients, block), np.ones(len(block))]

    both = score_covariance(sample, [sieve.left, ONE], factors)
    return both[:-1, :-1], 1 / both[-1, -1]


def _small_sample_factor(sample: Sample, moments: Moments, units: float) -> float:
    """For the units that the line uses up, the rows that the controls do, and Student's t in place
    of the normal law, matched at 95%."""
    from scipy.special import stdtrit

    student = stdtrit(max(units - 1, 1), 0.975) / normal_quantile(0.95)
    rows = sample.nobs / (sample.nobs - moments.sieve.controls.size)
    return float(max(units, 3) / max(units - 2, 1) * rows * student**2)


def _whitener(covariance: Floats, units: float, floor: float) -> Floats:
    """For the robust covariance, shrunk toward its mean eigenvalue as far as units are scarce."""
    count = len(covariance)
    trust = units / (units + UNITS_PER_MOMENT * count)
    level = max(np.trace(covariance) / count, floor)
    shrunk = trust * covariance + (1 - trust) * level * np.eye(count)
    return solve_triangular(np.linalg.cholesky(shrunk), np.eye(count), lower=True)


def _lean(net: NetMoments, found: Posterior) -> Floats:
    """The first-order bias from K excluded instruments: V K cov(Ψ − E[Ψ | w], u) / var(u).

    Subtracting it adds more error than it removes, so it widens the band instead.
    """
    with_residual = net.gram[:-1] @ np.append(-found.mean, 1)
    through_instruments = net.operator.T @ (net.target - net.operator @ found.mean)
    pull = net.excluded * (with_residual - through_instruments) / net.residual_variance(found.mean)
    return found.covariance @ pull


def _misfit(target: Floats, hat: Floats, covariance: Floats) -> Misfit | None:
    """The whitened moments that the fit leaves, (I − H) target, have the covariance

        (I − H) + (I − H)(M − I)(I − H)′

    under the prior. Their squared length is matched to a χ² in its mean and variance.
    """
    unit = np.eye(len(hat))
    remaining = unit - hat
    spread = remaining + remaining @ (covariance - unit) @ remaining.T
    mean, half_variance = np.trace(spread), np.sum(spread * spread.T)
    if np.trace(remaining) < 0.5 or mean <= 0:
        return None
    statistic = float(np.sum((remaining @ target) ** 2) * mean / half_variance)
    freedom = float(mean**2 / half_variance)
    return Misfit(statistic, freedom, chi_square_tail(statistic, freedom))
