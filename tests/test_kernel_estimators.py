"""The smoothing layer, kernel_iv, partially_linear_iv and functional_iv."""

import numpy as np
import pytest
from scipy.integrate import quad

import fastiv as fi
from fastiv.rows.blocks import Block
from fastiv.smoothing.kernel_functions import KERNELS
from fastiv.smoothing.product_kernel import Product
from fastiv.smoothing.smoother import Smoother, over_others, sums_for

from . import dense
from .conftest import make_rich
from .dense import close

WIDTHS = {"x": 0.5, "x2": 0.7, "w": 0.45, "w2": 0.6}


def pick(*names):
    return {name: WIDTHS[name] for name in names}


@pytest.mark.parametrize("name", KERNELS)
def test_kernels_have_their_order(name):
    kernel = KERNELS[name]
    moments = [
        quad(lambda u, k=k: u**k * kernel(u), -kernel.reach, kernel.reach)[0]
        for k in range(kernel.order)
    ]
    close(moments, np.eye(kernel.order)[0])
    if kernel.order == 2:
        a, b = kernel.boundary_tilt(-0.3, 20)
        close(
            [
                quad(lambda u, k=k: u**k * (a + b * u) * kernel(u), -0.3, kernel.reach)[0]
                for k in (0, 1)
            ],
            [1, 0],
        )


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("columns", [2, 5])
def test_sums_over_other_clusters(name, exact, columns):
    data, widths = make_rich(400), {"x": 0.8, "pop": 0}
    clusters = np.where(data.group < 30, 0, data.group)  # one large cluster and many small ones
    values, product = (
        np.random.default_rng(0).normal(size=(400, columns)),
        Product(KERNELS[name], widths),
    )
    matrix = dense.kernel_matrix(data, data, widths, name) * (clusters != clusters[:, None])
    gaps = (data.x.to_numpy() - data.x.to_numpy()[:, None]) / 0.8
    sums = sums_for(product, {n: data[n].to_numpy(float) for n in widths}, exact)
    tolerance = 1e-12 if exact else 1e-6 if "gaussian" in name else 3e-3
    close(
        over_others(sums, values, [(0, 0), (1, 0)], clusters),
        [matrix @ values, matrix * gaps @ values],
        tolerance,
    )


@pytest.mark.parametrize("names", [("x",), ("x", "w2"), ("x", "w", "w2")])
def test_local_linear_smoother_and_its_adjoint(names):
    data, widths = make_rich(2500), {name: 2 * width for name, width in pick(*names).items()}
    rows, weights = (
        Block({n: data[n].to_numpy() for n in names}, data["pop"].to_numpy(float)),
        data["pop"].to_numpy(),
    )
    smoother = Smoother.of(sums_for(Product(KERNELS["gaussian"], widths), rows.columns), rows, 1)
    matrix, values = dense.smoother(data, data, widths, 1, weights), data[["y", "c"]].to_numpy()
    close(smoother(values), matrix @ values, 2e-5)
    close(smoother.adjoint(values), (matrix.T * weights) @ values / weights[:, None], 2e-5)


def dense_kernel_iv(data, regressors, instruments, controls, points, options):
    """The matrices from the outcome to g at the rows, g at the points, and γ."""
    n, weights, degree = len(data), data["pop"].to_numpy() / data["pop"].sum(), options["degree"]
    kernel, unit = options.get("kernel", "gaussian"), np.eye(len(data))
    on_x, at_points = (
        dense.smoother(at, data, regressors, degree, weights, kernel) for at in (data, points)
    )
    linear = dense.controls(data, weights)[:, : 3 * controls]
    ols, centre = np.linalg.solve(linear.T * weights @ linear, linear.T * weights), unit - weights
    on_w = dense.smoother(data, data, instruments, degree, weights, kernel) @ (unit - linear @ ols)
    if "alpha" in options:
        source = np.zeros((n, n))
        for _ in range(options.get("iterations", 1)):
            source = np.linalg.solve(
                options["alpha"] * unit + on_w @ on_x, on_w + options["alpha"] * source
            )
    else:
        source = unit - linear @ ols
        for _ in range(options["iterations"]):
            source = source + 0.5 * on_w @ (unit - on_x @ source)
    rows = on_x @ source @ centre
    return (
        rows + weights,
        at_points @ source @ centre + weights,
        ols @ (unit - rows),
        linear,
    )


@pytest.mark.parametrize(
    "options",
    [
        {"iterations": 15, "degree": 1},
        {"iterations": 15, "degree": 0, "kernel": "gaussian4"},
        {"method": "tikhonov", "alpha": 0.003, "degree": 0},
        {"method": "tikhonov", "alpha": 0.02, "iterations": 3, "degree": 1},
    ],
)
@pytest.mark.parametrize(
    ("regressors", "instruments", "controls"),
    [("x", "w", False), ("x", "w + w2", True), ("x", "w", True), ("x + x2", "w + w2", False)],
)
def test_kernel_iv_equals_the_dense_solution(options, regressors, instruments, controls):
    data = make_rich(400)
    x, w = pick(*regressors.split(" + ")), pick(*instruments.split(" + "))
    points = data[list(x)].head(9) * 0.8
    rows, at_points, gamma, linear = dense_kernel_iv(data, x, w, controls, points, options)
    formula = f"y ~ {'c + kind +' * controls} [{regressors} ~ {instruments}]"
    for exact, tolerance in ((True, 1e-8), (False, 1e-4)):
        fit = fi.kernel_iv(formula, data, bandwidth=x | w, exact=exact, weights="pop", **options)
        np.testing.assert_allclose(
            fit.curve(points), at_points @ data.y, 0, tolerance * data.y.std()
        )
        np.testing.assert_allclose(fit.params, gamma @ data.y, 0, tolerance * data.y.std())
        if "alpha" in options:
            residuals = (data.y - rows @ data.y - linear @ gamma @ data.y).to_numpy()
            np.testing.assert_allclose(
                fit.band(points).std_error, np.linalg.norm(at_points * residuals, axis=1), 0.01
            )
            np.testing.assert_allclose(
                fit.std_errors, np.linalg.norm(gamma * residuals, axis=1), 0.02
            )


@pytest.mark.parametrize("skew", [lambda v: v, np.exp, lambda v: np.sinh(2 * v)])
@pytest.mark.parametrize("options", [{"iterations": 20}, {"method": "tikhonov", "alpha": 0.005}])
def test_the_fast_path_holds_with_long_tails(skew, options):
    data = fi.simulate.triangular(1000, rng=0).data.assign(
        x=lambda d: skew(d.x), w=lambda d: skew(d.w)
    )
    fast, exact = (
        fi.kernel_iv("y ~ [x ~ w]", data, exact=exact, **options) for exact in (False, True)
    )
    assert np.abs(fast.predict(data) - exact.predict(data)).max() < 1e-4 * data.y.std()
    assert np.isfinite(fast.band()).all(axis=None)


def test_the_derivative_penalty_is_galerkins_solution(rich):
    psi, (nodes, weights) = dense.spline(rich.x, 3, 20), np.polynomial.legendre.leggauss(4)
    rows = psi(
        rich.x.min() + np.ptp(rich.x) * ((np.arange(20)[:, None] + (nodes + 1) / 2) / 20).ravel(), 1
    ) * np.ptp(rich.x)
    moments = (
        psi(rich.x).T
        @ dense.smoother(rich, rich, pick("x"))
        @ dense.smoother(rich, rich, pick("w"))
        / len(rich)
    )
    beta = np.linalg.solve(
        1e-4 * rows.T * np.tile(weights / 40, 20) @ rows + moments @ psi(rich.x), moments @ rich.y
    )
    fit = fi.kernel_iv(
        "y ~ [x ~ w]",
        rich,
        method="tikhonov",
        alpha=1e-4,
        penalty_order=1,
        bandwidth=pick("x", "w"),
        exact=True,
    )
    close(fit.predict(rich), psi(rich.x) @ beta)


def test_default_accuracy_and_the_choice_of_alpha():
    points, errors = np.linspace(0.05, 0.95, 40), []
    for seed in range(20):
        design = fi.simulate.benchmark(2000, rng=seed)
        tunings = [
            {},
            {"bandwidth": "cv"},
            *({"method": "tikhonov", "alpha": a} for a in (None, *np.logspace(-3, -1, 7))),
        ]
        curves = [
            fi.kernel_iv(design.formula, design.data, **tuning).curve(points) for tuning in tunings
        ]
        errors.append(np.sqrt(np.mean((curves - design.truth(points)) ** 2, axis=1)))
    errors = np.array(errors)
    assert np.median(errors[:, :2], axis=0).max() <= 0.05
    assert np.median(errors[:, 2] / errors[:, 3:].min(axis=1)) < 1.5


def test_landwebers_standard_errors_match_its_spread():
    points, options = [0.2, 0.5, 0.8], {"iterations": 8, "bandwidth": 0.07}
    bands = [
        fi.kernel_iv("y ~ [x ~ w]", fi.simulate.benchmark(1000, rng=s).data, **options).band(points)
        for s in range(200)
    ]
    spread, error = (
        np.std([b.estimate for b in bands], axis=0),
        np.mean([b.std_error for b in bands], axis=0),
    )
    np.testing.assert_allclose(error, spread, 0.2)


@pytest.mark.parametrize("measure", ["density", "uniform", "normal"])
@pytest.mark.parametrize("method", ["general", "separate"])
def test_partially_linear_equals_the_papers_formulas(measure, method):
    data, z, w = make_rich(300), pick("x"), pick("w", "w2")
    kernel, on_z, on_w = (
        dense.kernel_matrix(data, data, w),
        dense.smoother(data, data, z),
        dense.smoother(data, data, w),
    )
    x, y, density = (
        (data.x2 - data.x2.mean()).to_numpy(),
        (data.y - data.y.mean()).to_numpy(),
        kernel.sum(axis=1),
    )
    squares = (
        ((data[list(w)] - data[list(w)].mean()) ** 2 / data[list(w)].var(ddof=0))
        .sum(axis=1)
        .to_numpy()
    )
    tau = {"density": density, "uniform": np.ones(300), "normal": np.exp(-squares / 2.4)}[measure]
    emphasis, operator = density / tau / np.mean(density / tau), on_w @ on_z.T
    solve = np.linalg.solve(
        1e-3 * np.eye(300) + operator.T * emphasis @ operator, operator.T * emphasis @ on_w
    )
    instrument = (kernel - np.diag(np.diag(kernel))) @ x / tau
    if method == "general":
        instrument = (on_w @ x * emphasis) @ (on_w - operator @ solve)
    beta = instrument @ y / (instrument @ x)
    for exact, tolerance in ((True, 1e-8), (False, 1e-4)):
        options = {
            "method": method,
            "measure": measure,
            "alpha": 1e-3,
            "bandwidth": z | w,
            "exact": exact,
        }
        fit = fi.partially_linear_iv("y ~ [x + x2 ~ w + w2]", data, linear="x2", **options)
        close(fit.params, [beta], tolerance)
        close(fit.curve(data), solve @ (y - x * beta) + data.y.mean(), tolerance)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"measure": "efficient"},
        {"method": "separate"},
        {"method": "separate", "measure": "uniform"},
    ],
)
def test_partially_linear_intervals_cover(options):
    ratios = []
    for seed in range(150):
        w1, w2, u, e1, e2 = np.random.default_rng(seed).normal(size=(5, 300))
        x, z = w1 + 0.5 * (u + e1), w2 + 0.5 * (u + e2)  # the two ranges are orthogonal
        fit = fi.partially_linear_iv(
            fi.Arrays(x + np.sin(z) + u, np.c_[x, z], np.c_[w1, w2]), linear="x1", **options
        )
        ratios.append((fit.params["x1"] - 1) / fit.std_errors["x1"])
    assert abs(np.mean(ratios)) < 0.4 and 0.8 < np.std(ratios) < 1.2


@pytest.mark.parametrize("n", [20, 300])
@pytest.mark.parametrize("efficient", [False, True])
def test_functional_iv_is_equation_2_16(n, efficient):
    data = fi.simulate.functional(n, points=30, rng=0).data
    root = np.sqrt(np.convolve(np.diff(data["grid"]), [0.5, 0.5]))
    x, w = ((data[key] - data[key].mean(axis=0)) * root for key in ("curves", "instruments"))
    if efficient:
        values, vectors = np.linalg.eigh(w.T @ w / n)
        w = w @ vectors * np.sqrt(np.abs(values)) / (values + values[-1] / np.sqrt(n))
    operator = w.T @ x
    normal = operator.T @ operator
    beta = np.linalg.solve(
        1e-3 * np.linalg.norm(normal, 2) * np.eye(30) + normal, operator.T @ w.T @ data["y"]
    )
    fit = fi.functional_iv(**data, alpha=1e-3, efficient=efficient)
    close(fit.curve(data["grid"]), beta / root)
    close(fit.predict(data["curves"]), x @ beta + data["y"].mean())


@pytest.mark.parametrize("options", [{}, {"penalty_order": 2, "efficient": True}])
def test_functional_iv_converges_where_least_squares_does_not(options):
    def error(n, instruments):
        designs = [fi.simulate.functional(n, points=25, rng=seed) for seed in range(5)]
        fits = [
            fi.functional_iv(**d.data | {"instruments": d.data[instruments]}, **options)
            for d in designs
        ]
        return np.median(
            [
                np.std(fit.curve(grid := designs[0].data["grid"]) - np.sin(np.pi * grid))
                for fit in fits
            ]
        )

    small, large = error(500, "instruments"), error(20_000, "instruments")
    assert large < 0.6 * small and error(20_000, "curves") > 3 * large


def test_landweber_leaves_the_ordinary_regression_on_noisy_data(real):
    data, formula = real("engel95"), "food ~ [logexp ~ logwages]"
    slope = fi.kernel_iv(formula, data).average_derivative(data).estimate
    ols, iv = (fi.linear_iv(model, data).params["logexp"] for model in ("food ~ logexp", formula))
    assert abs(slope - iv) < abs(ols - iv) / 4
