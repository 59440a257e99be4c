"""From a rich sieve's moments to a posterior whose covariance also holds in repeated samples."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._types import Floats
from ..moments.gram import Moments
from ..rows.clusterings import nested_dummies, nested_factors
from ..rows.sample import Sample
from ..solvers.net_moments import NetMoments, net_moments
from ..solvers.posterior import Posterior, mean_by_noise, posterior
from ..solvers.priors import Prior, curve_prior
from .moment_noise import moment_noise
from .reference_laws import chi_square_tail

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
    functions: int  # of the instruments, that it rests on
    misfit: Misfit | None  # None when no moments are to spare
    line_misfit: Misfit | None  # that of the best straight line
    # The prior expects more bias than most curves leave, so `misfit` is the cautious one, for a
    # warning. This one has the right size, for a test.
    test_misfit: Misfit | None

    @property
    def misfit_pvalue(self) -> float | None:
        return self.misfit.pvalue if self.misfit else None


def pose(sample: Sample, moments: Moments, *, every: bool = False) -> tuple[NetMoments, Prior]:
    """A rich sieve's equations and its prior. Refuses a model that those do not determine.

    With `every`, there is an equation for each instrument function, however weak.
    """
    net, layout = net_moments(sample, moments, every=every), sample.layout
    prior = curve_prior(
        moments.sieve.regressors,
        moments.regressor_means,
        net.amplitudes(),
        categorical=layout.levels,
        own_lines=0 < net.excluded <= len(layout.endogenous),
    )
    net.check_lines(prior.lines(), layout)
    return net, prior


def fit_posterior(
    sample: Sample, net: NetMoments, prior: Prior, lags: int | None = None, allowance: float = 1.0
) -> PosteriorFit:
    """With M the robust covariance of the whitened moments, L the posterior mean's map from them
    and V the posterior covariance, which takes M to be I, the covariance of b is

        (V − L L′) + L M L′ + lean lean′:

    what the prior leaves open, the sampling error, and the pull toward least squares. The first
    is multiplied by `allowance`.
    """
    pilot, sieve = pilot_curve(net, prior, sample.nobs), net.moments.sieve
    variance = net.residual_variance(pilot)
    noise = moment_noise(sample, sieve, net.coefficients(pilot), variance, lags)
    design_effect = 1.0
    if sample.clusters or lags:
        variances = np.sum(net.instruments * (noise.covariance @ net.instruments), axis=0)
        design_effect = max(variances.mean() * sample.effective_rows / variance, 1.0)
        net = net.for_dependent_rows(design_effect)
    corrected = noise.factor * noise.covariance
    spread = net.instruments.T @ corrected @ net.instruments
    whitener = noise.whitener(spread, floor=1e-12 * net.spread**2 / sample.nobs)
    whitened = whitener @ spread @ whitener.T
    operator, target = whitener @ net.operator, whitener @ net.target
    found = posterior(operator, target, 1.0, prior)

    # It is measured between rows, and errors can be far more correlated between clusters.
    lean = (2 - 1 / design_effect) * _lean(net, found)
    left_open = found.covariance - found.influence @ found.influence.T
    if not sample.layout.endogenous:
        allowance = REGRESSION_ALLOWANCE
    bias = allowance * left_open + np.outer(lean, lean)
    completion, level = net.completion, net.lift[:, 0]
    influence = completion @ found.influence @ whitener @ net.instruments.T + net.lift @ net.ols
    covariance = completion @ bias @ completion.T + influence @ corrected @ influence.T
    covariance += _level_variance(sample, net, found.mean) * np.outer(level, level)
    hat = operator @ found.influence
    lines = np.linalg.qr(operator @ prior.lines())[0]
    return PosteriorFit(
        moments=net.moments,
        coefficients=net.coefficients(found.mean),
        influence=influence,
        covariance=covariance,
        remainder=covariance - influence @ noise.covariance @ influence.T,
        parameters=1 + float(np.trace(hat)),
        functions=len(target) + 1,
        misfit=misfit(target, hat, whitened),
        line_misfit=misfit(target, lines @ lines.T, whitened),
        test_misfit=misfit(target, hat, whitened, cautious=False),
    )


def _level_variance(sample: Sample, net: NetMoments, curve: Floats) -> float:
    """That of the errors' mean, which a sandwich misses when effects zero each cluster's sum."""
    if not nested_factors(sample):
        return 0.0
    dummies = nested_dummies(sample, net.moments.sieve.controls.owners)
    share_left = max(1 - dummies / sample.nobs, 0.5)
    return net.residual_variance(curve) / share_left / sample.effective_rows


def pilot_curve(net: NetMoments, prior: Prior, nobs: int) -> Floats:
    """A curve for the residuals. Each round takes its noise level from the one before."""
    mean = mean_by_noise(net.operator, net.target, prior.simplified())
    curve = np.zeros(net.operator.shape[1])
    for _ in range(3):
        curve = mean(np.sqrt(net.residual_variance(curve) / nobs))
    return curve


def _lean(net: NetMoments, found: Posterior) -> Floats:
    """The first-order bias from K excluded instruments: V K cov(Ψ − E[Ψ | w], u) / var(u).

    Subtracting it adds more error than it removes, so it widens the band instead.
    """
    with_residual = net.gram[:-1] @ np.append(-found.mean, 1)
    through_instruments = net.operator.T @ (net.target - net.operator @ found.mean)
    pull = net.excluded * (with_residual - through_instruments) / net.residual_variance(found.mean)
    return found.covariance @ pull


def misfit(
    target: Floats, hat: Floats, covariance: Floats, *, cautious: bool = True
) -> Misfit | None:
    """The whitened moments that the fit leaves, (I − H) target, have the covariance

        (I − H) + (I − H)(M − I)(I − H)′

    under the prior, of which (I − H) M (I − H)′ is sampling error and the rest bias. Their squared
    length is matched to a χ² in its mean and variance. Unless it is `cautious`, the bias counts
    only as far as the fit takes up a direction, where it would otherwise pass for a misfit.
    """
    remaining = np.eye(len(hat)) - hat
    bias = remaining - remaining @ remaining.T
    spread = remaining @ covariance @ remaining.T + (bias if cautious else hat @ bias)
    mean, half_variance = np.trace(spread), np.sum(spread * spread.T)
    if np.trace(remaining) < 0.5 or mean <= 0:
        return None
    statistic = float(np.sum((remaining @ target) ** 2) * mean / half_variance)
    freedom = float(mean**2 / half_variance)
    return Misfit(statistic, freedom, chi_square_tail(statistic, freedom))
