"""A regression that sees its terms through an operator, against Bayesian least squares."""

from dataclasses import replace

import numpy as np

from fastiv.quasi_bayes.indirect_regression import IndirectRegression
from fastiv.quasi_bayes.prior import Part, Prior
from tests.dense import close


def test_one_normal_prior_with_a_restraint():
    rng, n, size = np.random.default_rng(0), 500, 6
    w, operator = rng.normal(size=(n, 9)), rng.normal(size=(9, size + 2))
    y = w @ operator @ rng.normal(size=size + 2) + rng.normal(size=n)
    line, root, restraint = np.eye(size)[:, :1], 0.1 * np.eye(size)[:, 1:], 20 * np.eye(size)[:1]
    part = Part(slice(None), line[None], root[None])
    prior = Prior(np.empty((size, 0)), (part,), np.ones(1), np.ones(1))
    gram = np.c_[w, y].T @ np.c_[w, y] / n
    regression = IndirectRegression(gram, operator, np.eye(size + 2)[:, size:], size)
    covariance = regression.homoscedastic(1.0, n)
    found = regression.posterior(
        (), prior, restraint, covariance, replace(covariance, correction=0.5)
    )

    x = w @ operator
    posterior = np.linalg.inv(x.T @ x + np.diag([400, *[100] * (size - 1), 0, 0]))
    close(found.coefficients, posterior @ x.T @ y, 1e-9)
    sampling = found.influence @ covariance.matrix @ found.influence.T
    close(sampling, posterior @ x.T @ x @ posterior, 1e-9)
    close(sampling + found.bias_covariance, posterior, 1e-9)
    close(found.effective_parameters + 2, np.trace(posterior @ x.T @ x), 1e-9)
    close(regression.least_squares(np.eye(size)).coefficients, np.linalg.lstsq(x, y)[0], 1e-9)
