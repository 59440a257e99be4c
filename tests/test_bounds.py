import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.stats import norm

import fastiv as fi

from . import dense
from .dense import close

BOUNDS = ["lower", "upper"]


def test_deaners_nine_panels(real, reference):
    found = fi.misspecification_bounds(
        "food ~ [logexp ~ logwages]",
        real("engel95"),
        violation=[0.005, 0.02, 0.05],
        curvature=[1, 2, 5],
        value_range=(0, 1),
    )
    expected = reference("food_bounds").sort_values(["b", "c", "logexp"])
    np.testing.assert_allclose(found.table.iloc[:, :5], expected, 0, 1e-6)
    assert found.plot().shape == (3, 3)


def test_envelopes_hold_the_truth_widen_and_scale():
    design, points = fi.simulate.benchmark(300_000, rng=0), np.linspace(0.05, 0.95, 10)
    data = design.data.eval("y = y + 0.04 * cos(5 * w)")
    found = fi.misspecification_bounds(
        design.formula, data, violation=[0.05, 0.1], curvature=[17, 30], points=points
    )
    lower, upper = found.table[BOUNDS].to_numpy().T.reshape(2, 2, 2, -1)
    assert (lower < design.truth(points)).all() and (design.truth(points) < upper).all()
    assert all((np.diff(upper - lower, axis=axis) > 0).all() for axis in (0, 1))
    slopes, truth = found.derivative(), np.tile(4 * np.cos(4 * points), 4)
    assert ((slopes.lower < truth) & (truth < slopes.upper)).all()
    scaled = fi.misspecification_bounds(
        design.formula, data.eval("y = 1e8 * y"), violation=5e6, curvature=17e8, points=points
    )
    close(scaled.table[BOUNDS] / 1e8, found.table[BOUNDS][:10], 1e-7)


def test_empty_and_unbounded_sets(rich):
    def bounds(**options):
        return fi.misspecification_bounds("y ~ c + [x ~ w]", rich, points=[0, 1], **options)

    least = bounds(violation=0, curvature=0.1).smallest_violation
    empty = bounds(violation=0.999 * least, curvature=0.1)
    assert (
        empty.is_empty and empty.table[BOUNDS].isna().all(axis=None) and "empty" in empty.summary()
    )
    assert not bounds(violation=1.001 * least, curvature=0.1).is_empty
    assert bounds(violation=0.1).table[BOUNDS].to_numpy().tolist() == [[-np.inf, np.inf]] * 2


def test_restrictions_differences_and_breakdown(rich):
    psi, b = dense.spline(rich.x, 3, 7), dense.spline(rich.w, 3, 3)
    smooth = b(np.linspace(*np.quantile(rich.w, [0.005, 0.995]), 100)) @ np.linalg.pinv(b(rich.w))
    rows = np.vstack(
        [smooth @ psi(rich.x), psi(np.linspace(rich.x.min(), rich.x.max(), 100), 2), psi([0.0], 1)]
    )
    centre, slack = (
        np.r_[smooth @ rich.y, np.zeros(100), 1],
        np.r_[np.full(100, 0.1), np.full(100, 2), 0.2],
    )
    limits = {
        "A_ub": np.vstack([rows, -rows]),
        "b_ub": np.r_[slack + centre, slack - centre],
        "bounds": (None, None),
    }
    expected = [sign * linprog(sign * (psi(1.0) - psi(-1.0)), **limits).fun for sign in (1, -1)]
    found = fi.misspecification_bounds(
        "y ~ [x ~ w]",
        rich,
        violation=0.1,
        curvature=2,
        points=[0],
        restrictions=lambda g: [(g(0, 1), 0.8, 1.2)],
    )
    close(found.difference(1, -1)[BOUNDS].iloc[0], expected, 1e-6)
    options = {"curvature": 2, "points": [0]}
    breakdown = fi.misspecification_bounds("y ~ [x ~ w]", rich, violation=0.1, **options).breakdown(
        1, -1
    )
    assert (
        abs(
            fi.misspecification_bounds("y ~ [x ~ w]", rich, violation=breakdown, **options)
            .difference(1, -1)
            .lower[0]
        )
        < 1e-7
    )
    rising = fi.misspecification_bounds(
        "y ~ [x ~ w]", rich, violation=2, shape="increasing", value_range=(-3, 3)
    )
    assert rising.derivative().lower.min() > -1e-7


def test_discrete_iv_is_equation_6_2():
    data = fi.simulate.ordered_choice(3000, rng=0).data
    x, cells = np.eye(3)[data.x], np.eye(7)[data.w]
    means = cells.T / cells.sum(axis=0)[:, None]
    matrix = np.linalg.pinv(means @ x) @ means
    fit = fi.discrete_iv("y ~ [x ~ w]", data)
    close(fit.params, matrix @ data.y)
    close(fit.cov, dense.score_covariance((matrix * (data.y - x @ matrix @ data.y).to_numpy()).T))
    with pytest.raises(fi.IdentificationError, match="chesher_bounds"):
        fi.discrete_iv("y ~ [x ~ w]", data.eval("w = w > 3"))


def test_horowitz_tables_one_and_two(real):
    card = real("card")
    with pytest.raises(fi.IdentificationError, match=r"(?s)12 +0\.456 +0\.228.*16 +0\.866 +0\.775"):
        fi.chesher_bounds("lwage ~ [educ ~ nearc4]", card, contrast=(12, 16))
    tables = [
        fi.manski_pepper_bounds(
            "lwage ~ educ", card[card.exper.between(*years)], contrast=(12, 16)
        ).table
        for years in ((6, 7), (8, 10), (11, 23))
    ]
    assert [table.upper[0].round(3) for table in tables] == [0.375, 0.404, 0.521]
    np.testing.assert_allclose(
        [table.limit_upper[0] for table in tables], [0.44, 0.47, 0.62], atol=0.01
    )  # as printed


@pytest.mark.parametrize(
    ("function", "formula"),
    [(fi.manski_pepper_bounds, "y ~ x"), (fi.chesher_bounds, "y ~ [x ~ w]")],
)
def test_discrete_bounds_hold_the_truth_with_the_right_errors(function, formula):
    def bounds(data, **options):
        return function(formula, data, contrast=(1, 2), **options).table.iloc[0]

    data = fi.simulate.ordered_choice(100_000, values=4, rng=0).data
    found = bounds(data)
    assert found.ci_lower <= found.lower < 1.5 < found.upper < found.ci_upper
    rng = np.random.default_rng(0)
    draws = [
        bounds(data.assign(v=rng.exponential(size=len(data))), weights="v").upper
        for _ in range(150)
    ]
    error = (found.limit_upper - found.upper) / norm.ppf(0.95)
    assert error == pytest.approx(np.std(draws), rel=0.2)
    doubled = bounds(data.loc[data.index.repeat(2)].reset_index(), cluster="index")
    close(doubled.iloc[1:], found.iloc[1:])


def test_bounds_on_levels():
    data = fi.simulate.ordered_choice(50_000, values=4, rng=0).data
    table = fi.manski_pepper_bounds("y ~ x", data).table
    means = data.groupby("x").y.mean()
    close(table.lower, [means[np.minimum(data.x, j)].mean() for j in range(4)])
    assert ((table.lower < table.x**2 / 2) & (table.x**2 / 2 < table.upper)).all()
    table = fi.chesher_bounds("y ~ [x ~ w]", data).table
    truth = table.x**2 / 2 + 0.5 * norm.ppf(table["rank"])
    assert table.x.tolist() == [1, 2] and ((table.lower < truth) & (truth < table.upper)).all()
    assert fi.manski_pepper_bounds("y ~ x", data.eval("y = -y")).is_empty


def test_bounds_that_rest_on_a_few_rows_warn():
    data = fi.simulate.ordered_choice(500, rng=0).data
    data.loc[0, "x"] = 3
    with pytest.warns(fi.FastIVWarning, match="about 1 row"):
        fi.manski_pepper_bounds("y ~ x", data, contrast=(0, 3))
