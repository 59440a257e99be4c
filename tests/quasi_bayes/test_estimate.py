"""The engine on plain arrays, against textbook GMM and Monte Carlo draws of its own model."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fastiv.quasi_bayes.estimate import Estimate
from fastiv.quasi_bayes.linear_moments import LinearMoments
from fastiv.quasi_bayes.moment_covariance import MomentCovariance
from fastiv.quasi_bayes.prior import Part, Prior
from tests.dense import close


def random_moments(rng, moments, coefficients):
    root = rng.normal(size=(moments, 2 * moments)) / np.sqrt(2 * moments)
    return rng.normal(size=(moments, coefficients)), root @ root.T


def estimate(operator, target, covariance, prior, **options):
    """The coefficients after the prior's are nuisance ones, and the weights are not shrunk."""
    size = len(prior.free)
    known = MomentCovariance(covariance, correction=1.0, effective_df=1e15)
    nuisance = np.eye(operator.shape[1])[:, size:]
    return Estimate(LinearMoments.of(operator, target, known, nuisance, size), (), prior, **options)


def flat_prior(size):
    return Prior(np.eye(size), (), np.ones(1), np.ones(1))


def normal_prior(root):
    part = Part(slice(None), np.empty((1, len(root), 0)), root[None])
    return Prior(np.empty((len(root), 0)), (part,), np.ones(1), np.ones(1))


@given(seed=st.integers(0, 10**6), spare=st.integers(0, 5), nuisances=st.integers(1, 3))
def test_a_flat_prior_gives_efficient_gmm_and_hansens_j(seed, spare, nuisances):
    rng, count = np.random.default_rng(seed), 3 + nuisances
    operator, covariance = random_moments(rng, count + spare, count)
    target, weights = rng.normal(size=count + spare), np.linalg.inv(covariance)
    variance = np.linalg.inv(operator.T @ weights @ operator)
    gmm = variance @ operator.T @ weights @ target
    residual = target - operator @ gmm

    found = estimate(operator, target, covariance, flat_prior(3))
    close(found.coefficients, gmm, 1e-6)
    close(found.influence @ target, gmm, 1e-6)
    close(found.sampling_covariance, variance, 1e-6)
    assert np.abs(found.bias_covariance).max() < 1e-6 * variance.max()
    for test in (found.overidentification(), found.linearity()):
        assert test == (pytest.approx((residual @ weights @ residual, spare)) if spare else None)


def test_the_two_covariances_are_the_sampling_error_and_the_bias_under_the_prior():
    rng = np.random.default_rng(0)
    operator, covariance = random_moments(rng, 7, 6)
    root = rng.normal(size=(5, 5)) / np.arange(1, 6)
    found = estimate(operator, np.zeros(7), covariance, normal_prior(root))

    truth = np.vstack([root @ rng.normal(size=(5, 200_000)), 10 * rng.normal(size=200_000)])
    noise = np.linalg.cholesky(covariance) @ rng.normal(size=(7, 200_000))
    bias = found.influence @ operator @ truth - truth
    close(np.cov(found.influence @ noise), found.sampling_covariance, 0.02)
    close(np.cov(bias), found.bias_covariance, 0.02)


def test_the_many_instrument_bias_widens_the_covariance_and_leaves_the_estimate():
    rng = np.random.default_rng(0)
    operator, covariance = random_moments(rng, 7, 4)
    model, gradient = (operator, rng.normal(size=7), covariance, flat_prior(3)), np.arange(3.0)
    plain, widened = estimate(*model), estimate(*model, many_instrument_gradient=lambda _: gradient)
    bias = plain.covariance[:, :3] @ gradient
    close(widened.coefficients, plain.coefficients)
    close(widened.covariance, plain.covariance + np.outer(bias, bias), 1e-7)
