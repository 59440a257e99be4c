"""The textbook marginal treatment effect, with dense matrices and a numerical sandwich.

The potential outcomes' curves are polynomials in u (Brinch, Mogstad and Wiswall 2017). The
propensity, the regression and the effects are one system of estimating equations.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

LINKS = {
    "logit": (special.expit, stats.logistic.pdf),
    "probit": (special.ndtr, stats.norm.pdf),
    "linear": (lambda t: np.clip(t, 0, 1), None),
}
EFFECTS = ["ATE", "ATT", "ATU", "LATE", "policy"]


class Textbook(NamedTuple):
    propensity: np.ndarray
    treated: np.ndarray  # the coefficients of 1, u, u², ...
    untreated: np.ndarray
    interactions: np.ndarray
    effects: np.ndarray
    curve_covariance: np.ndarray  # of treated − untreated
    effect_errors: np.ndarray


def textbook(y, x, w, c, degree, link, *, weights=None, clusters=None, common=None, shift=0.2):
    """`common` are controls with one coefficient. The policy adds `shift` to w's first column."""
    n, (cdf, pdf), powers = len(y), LINKS[link], np.arange(1, degree + 2)
    weights = np.ones(n) if weights is None else weights / weights.mean()
    common = np.empty((n, 0)) if common is None else common
    c, common = (own - weights @ own / n for own in (c, common))
    z = np.column_stack([w, np.ones(n), c, common])

    def fitted(design, target):
        return np.linalg.solve(design.T * weights @ design, design.T @ (weights * target))

    exogenous = z[:, w.shape[1] :]
    instrument = z @ fitted(z, x) - exogenous @ fitted(exogenous, x)

    def score(pi):
        if link == "linear":
            return z * (x - z @ pi)[:, None]
        p = cdf(z @ pi)
        return z * ((x - p) * pdf(z @ pi) / p / (1 - p))[:, None]

    def regressors(pi):
        p, d = cdf(z @ pi)[:, None], x[:, None]
        below = p ** (powers - 1) / powers
        above = np.cumsum(p ** (powers - 1), axis=1) / powers
        return np.hstack([d * below, (1 - d) * above, d * c, c, common])

    def comparisons(pi, beta):
        """Each row's gain and change in the propensity, for each effect."""
        treated, untreated, delta = np.split(beta, [degree + 1, 2 * degree + 2])
        level, p = c @ delta[: c.shape[1]], cdf(z @ pi)

        def between(low, high):
            low, high = np.broadcast_arrays(low, high, p)[:2]
            integrals = (high[:, None] ** powers - low[:, None] ** powers) / powers
            return np.array([integrals @ (treated - untreated) + (high - low) * level, high - low])

        late = instrument * between(weights @ x / n, p)
        policy = between(p, cdf(z @ pi + shift * pi[0]))
        return np.stack([between(0.0, 1.0), between(0.0, p), between(p, 1.0), late, policy], -1)

    pi = optimize.root(lambda pi: weights @ score(pi), np.zeros(z.shape[1]), tol=1e-13).x
    beta = fitted(regressors(pi), y)
    gains, moved = weights @ comparisons(pi, beta)
    estimates, ends = np.r_[pi, beta, gains / moved], [len(pi), len(pi) + len(beta)]
    design = regressors(pi)

    def equations(parameters):
        pi, beta, effects = np.split(parameters, ends)
        gains, moved = comparisons(pi, beta)
        normal = design * (y - regressors(pi) @ beta)[:, None]
        return weights[:, None] * np.hstack([score(pi), normal, gains - effects * moved])

    steps = 1e-6 * np.eye(len(estimates))
    changes = [equations(estimates + step) - equations(estimates - step) for step in steps]
    jacobian = np.sum(changes, axis=1).T / 2e-6
    influence = np.linalg.solve(jacobian, equations(estimates).T).T
    if clusters is not None:
        influence = np.eye(clusters.max() + 1)[clusters].T @ influence
    _, of_beta, of_effects = np.split(influence, ends, axis=1)
    of_curve = of_beta[:, : degree + 1] - of_beta[:, degree + 1 : 2 * degree + 2]
    treated, untreated, rest = np.split(beta, [degree + 1, 2 * degree + 2])
    return Textbook(
        cdf(z @ pi),
        treated,
        untreated,
        rest[: c.shape[1]],
        estimates[ends[1] :],
        of_curve.T @ of_curve,
        np.linalg.norm(of_effects, axis=0),
    )
