"""A linear fit's effects, tests and predictions, against the delta method on pyfixest's fit."""

import numpy as np
import pandas as pd
import pytest

import fastiv as fi
from tests.conftest import make_rich
from tests.dense import close

pf = pytest.importorskip("pyfixest")
NAMES = ["x", "xc", "c", "cc"]
pytestmark = pytest.mark.parametrize(
    ("bar", "options"),
    [
        ("", {}),
        ("", {"weights": "pop", "cluster": "group"}),
        ("| kind", {"cluster": "group"}),
        ("| kind + pop", {}),
    ],
)


@pytest.fixture
def fits(bar, options):
    """The data, fastiv's fit, and pyfixest's coefficients and covariance in the order of NAMES.

    pyfixest takes one endogenous regressor, so the product is a control in both.
    """
    data = make_rich().eval("xc = x2 * c").eval("cc = c**2")
    ours = fi.linear_iv(f"y ~ c + I(c**2) + x2:c + [x ~ w + w2] {bar}", data, **options)
    theirs = pf.feols(
        f"y ~ c + cc + xc {bar} | x ~ w + w2",
        data,
        vcov={"CRV1": "group"} if "cluster" in options else "hetero",
        weights=options.get("weights"),
        ssc=pf.ssc(k_adj=False, G_adj=False),
        demeaner=pf.MapDemeaner(fixef_tol=1e-12),
    )
    covariance = pd.DataFrame(theirs._vcov, theirs.coef().index, theirs.coef().index)
    return data, ours, theirs.coef()[NAMES].to_numpy(), covariance.loc[NAMES, NAMES].to_numpy()


def test_averages_are_the_delta_methods(fits, options):
    data, fit, beta, covariance = fits
    weights = data["pop"] if "weights" in options else np.ones(len(data))
    c, zero = data.c.to_numpy(), np.zeros(len(data))
    derivative = np.column_stack([zero, data.x2, zero + 1, 2 * c])
    policy = np.column_stack([zero + 0.5, data.x2 * c / 10, c / 10, 0.21 * c**2])
    questions = [
        (derivative, lambda **by: fit.average_derivative(data, "c", **by)),
        (policy, lambda **by: fit.average_effect(data, {"x": 0.5, "c": lambda d: 1.1 * d.c}, **by)),
    ]
    for rows, ask in questions:
        mean, whole = np.average(rows, 0, weights), ask()
        close(
            [whole.estimate, whole.std_error],
            [mean @ beta, (mean @ covariance @ mean) ** 0.5],
            1e-8,
        )

        groups = ask(by="kind")
        means = np.array([np.average(rows, 0, weights * (data.kind == own)) for own in "abc"])
        close(groups.params, means @ beta, 1e-8)
        close(groups.cov, means @ covariance @ means.T, 1e-8)
        steps = np.diff(means, axis=0)
        statistic = steps @ beta @ np.linalg.solve(steps @ covariance @ steps.T, steps @ beta)
        close(groups.equality.statistic, statistic, 1e-7)
        difference = groups["b"] - groups["a"]
        close(difference.std_error, (steps[0] @ covariance @ steps[0]) ** 0.5, 1e-8)


def test_walds_test_is_the_delta_methods(fits):
    _, fit, beta, covariance = fits
    test = fit.wald("x = 2 * c, x / c = 1")
    values = np.array([beta[0] - 2 * beta[2], beta[0] / beta[2] - 1])
    gradient = np.array([[1, 0, -2, 0], [1 / beta[2], 0, -beta[0] / beta[2] ** 2, 0]])
    spread = gradient @ covariance @ gradient.T
    close(test.params, values, 1e-8)
    close(test.cov, spread, 1e-8)
    close(test.statistic, values @ np.linalg.solve(spread, values), 1e-7)


def test_predictions_and_effects_are_those_of_the_dummies(fits, bar, options):
    data, fit, beta, _ = fits
    weights = np.sqrt(data["pop"].to_numpy()) if "weights" in options else np.ones(len(data))
    factors = bar.strip("| ").split(" + ") if bar else []
    dummies = np.column_stack([np.ones(len(data)), *(pd.get_dummies(data[f]) for f in factors)])
    slopes = data[NAMES].to_numpy() @ beta
    levels = np.linalg.lstsq(dummies * weights[:, None], (data.y - slopes) * weights)[0]
    close(fit.predict(data), slopes + dummies @ levels, 1e-7)
    close(fit.residuals(data), data.y - slopes - dummies @ levels, 1e-7)
    assert list(fit.fixed_effects) == factors
    if factors:
        added = sum(data[name].map(own) for name, own in fit.fixed_effects.items())
        close(added, dummies @ levels, 1e-7)
