"""Tests that the marginal treatment effect is the same at every resistance.

The effect is the derivative in p of E[y | p] = p K₁(p) + (1 − p) K₀(p), where K₁ and K₀ are the
means of the treated and the untreated. So it is flat exactly if that is a line, whatever the
selection on levels (Heckman, Urzua and Vytlacil 2006).
"""

import numpy as np

from ...._types import Floats
from ....inference.effects.restrictions import wald_test
from ....quasi_bayes.indirect_regression import IndirectRegression
from ....quasi_bayes.moment_covariance import MomentCovariance
from ....quasi_bayes.overidentification import ChiSquare
from ....solvers.projection import orthonormal, orthonormal_residuals
from ._outcome_model import OutcomeModel
from ._support import Distribution

HIGHEST_POWER = 3
# A function is not identified if the controls leave no more than this share of its mean square.
UNIDENTIFIED = 1e-11
NEGLIGIBLE_LOADING = 1e-5  # on such a function, in a combination that can still be estimated


def local_iv_test(
    model: OutcomeModel,
    regression: IndirectRegression,
    distribution: Distribution,
    coefficients: Floats,
    covariance: MomentCovariance,
) -> ChiSquare | None:
    """Test that E[y | p] has no quadratic or cubic part, or return None if neither is identified.

    The fit θ is first freed of its shrinkage, by least squares of its residuals on a cubic in each
    state. `covariance` is that of the regression's moments.
    """
    p, shares = distribution.points
    centre = shares @ p
    scale = np.sqrt(shares @ (p - centre) ** 2)
    if not scale:
        return None

    def powers(points: Floats) -> Floats:
        return ((points - centre) / scale)[:, None] ** np.arange(HIGHEST_POWER + 1)

    values, unit = powers(p), np.eye(HIGHEST_POWER + 1)
    products = values.T * shares @ values
    bends = values @ orthonormal_residuals(
        products, unit[:, 2:], orthonormal(products, unit[:, :2])
    )
    basis = model.in_each_state(model.axis.matrix(p).T)
    combinations = (basis @ np.vstack([bends * (shares * own)[:, None] for own in (1 - p, p)])).T

    gram = regression.gram[:-1, :-1]
    controls = orthonormal(gram, regression.operator @ regression.flat[:, 2:])
    functions = model.in_each_state(model.axis.represent(powers(model.axis.nodes)))
    functions -= controls @ (controls.T @ gram @ functions)
    sizes, directions = np.linalg.eigh(functions.T @ gram @ functions)
    is_identified = sizes > UNIDENTIFIED
    identified = functions @ directions[:, is_identified]
    combinations = _without_loadings(combinations, functions @ directions[:, ~is_identified])
    if not len(combinations):
        return None

    influence = combinations @ (identified / sizes[is_identified]) @ identified.T
    fitted = regression.operator @ coefficients
    estimates = combinations @ fitted + influence @ (model.gram[:-1, -1] - gram @ fitted)
    own, sample = covariance.of(influence.T), model.sample
    if sample.clusters:
        # The bends rest on the few clusters with extreme propensities, whose sandwich is noisy.
        variance = regression.residual_variance(coefficients)
        own = own.at_least(
            regression.homoscedastic(variance, sample.effective_rows).of(influence.T)
        )
    return _wald(estimates, own.matrix, regression.outcome_deviation)


def _without_loadings(combinations: Floats, functions: Floats) -> Floats:
    """Return the mixtures of the combinations that are zero for each of these functions."""
    if not (len(combinations) and functions.size):
        return combinations
    mixtures, loadings, _ = np.linalg.svd(combinations @ functions)
    return mixtures[:, np.count_nonzero(loadings > NEGLIGIBLE_LOADING) :].T @ combinations


def polynomial_test(curve: Floats, covariance: Floats, deviation: float) -> ChiSquare | None:
    """Test that a polynomial's Bernstein coefficients are equal, so that it is constant."""
    differences = np.diff(np.eye(len(curve)), axis=0)
    return _wald(differences @ curve, differences @ covariance @ differences.T, deviation)


def _wald(estimates: Floats, covariance: Floats, deviation: float) -> ChiSquare | None:
    test = wald_test(estimates, covariance, np.full(len(estimates), 1e-9 * deviation), None)
    return ChiSquare(test.statistic, test.df) if test.df and not np.isnan(test.statistic) else None
