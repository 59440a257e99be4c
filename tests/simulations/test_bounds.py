"""Confidence limits for bounds, with the truth at the edge of the identified set."""

import numpy as np
import pytest

import fastiv as fi
from tests.bounds.test_misspecification_bounds import violated
from tests.hard import Setting, central, draw
from tests.simulations.monte_carlo import CONSERVATIVE, TOLERANCE, assert_rate, pooled, simulate

pytestmark = pytest.mark.slow


def confidence_limits(truth, *model, **options):
    """The 95% limits allow for every binding moment, so the 50% ones show how cautious they are."""

    def covers(table):
        return ((table.ci_lower <= truth) & (truth <= table.ci_upper)).all()

    usual = fi.misspecification_bounds(*model, level=0.95, **options)
    narrow = fi.misspecification_bounds(*model, level=0.5, **options)
    return {
        "covers": covers(usual.table),
        "covers at 50%": covers(narrow.table),
        "rejected": usual.is_rejected,
        "width": (usual.table.ci_upper - usual.table.ci_lower).mean(),
    }


def test_misspecification_bounds_at_the_edge_of_the_violation():
    points = np.array([-1.0, 0, 1])

    def sample(seed):
        model = violated(1000, seed, 0.1)
        return confidence_limits(points / 2, model, violation=0.1, curvature=0.3, points=points)

    found = simulate(sample, 200)
    assert_rate(found["covers"], CONSERVATIVE, floor=0.93)
    assert_rate(found["covers at 50%"], (0.95, 0.98))
    assert_rate(found["rejected"], 0)
    assert np.nanmedian(pooled(found["width"])) < TOLERANCE * 0.455


def test_misspecification_bounds_with_controls_and_a_skewed_regressor_or_clusters():
    """E[u | w] is at the edge of its bound nearly everywhere, and g″ at that of its own."""

    def sample(seed, setting):
        data = draw(setting, seed)
        data["y"] = data.x + data.x**2 / 10 + data.linear + 0.1 * np.tanh(3 * data.w) + data.u
        points = central(data.x, 7)
        truth = points + points**2 / 10 + data.linear.mean()
        options = {"violation": 0.1, "curvature": 0.2, "points": points, **setting.options}
        return confidence_limits(truth, "y ~ c0 + c1 + [x ~ w]", data, **options)

    settings = Setting("skewed", 2), Setting("normal", 2, "clusters")
    found = simulate(sample, 75, settings, warns=0.05)
    assert_rate(found["covers"], CONSERVATIVE)
    assert_rate(found["covers at 50%"], 0.78)
    assert_rate(found["rejected"], (0, 0.05))
    assert np.nanmedian(pooled(found["width"])) < TOLERANCE * 0.64


def test_manski_pepper_bounds_do_not_take_noise_for_a_contradiction():
    def sample(seed):
        rng = np.random.default_rng(seed)
        data = {"x": rng.integers(4, size=500), "y": rng.normal(size=500)}
        bounds = fi.manski_pepper_bounds("y ~ x", data)
        summary = " ".join(bounds.summary().split())
        return {"crossed": "no more than sampling error" in summary, "empty": bounds.is_empty}

    found = simulate(sample, 500)
    assert np.mean(pooled(found["crossed"])) > 0.5
    assert_rate(found["empty"], (0.02, 0.05), ceiling=0.08)
