"""smooth_iv beside EconML's SieveTSLS on the same samples, for error and time."""

import time
from itertools import product

import numpy as np

import fastiv as fi

from . import rivals
from .random_problems import FIRST_SEED, central_points
from .running import generator, header, rmse, row

# SieveTSLS has no default basis. These are the degrees of its polynomials in x and in w.
DEGREES = [(degree, degree + spare) for degree, spare in product(range(1, 8), (0, 2))]
CUBIC = DEGREES.index((3, 5))


def sieve_tsls(y, x, w, points, degrees, controls=None):
    """EconML's curve at the points, up to its level, which it does not report."""
    from econml.iv.sieve import DPolynomialFeatures, SieveTSLS
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import PolynomialFeatures, StandardScaler

    def polynomial(degree):
        return make_pipeline(StandardScaler(), PolynomialFeatures(degree, include_bias=False))

    estimator = SieveTSLS(
        t_featurizer=polynomial(degrees[0]),
        x_featurizer=PolynomialFeatures(1),
        z_featurizer=polynomial(degrees[1]),
        dt_featurizer=DPolynomialFeatures(degrees[0]),
    )
    estimator.fit(y, x, Z=w.reshape(len(y), -1), X=np.zeros((len(y), 1)), W=controls)
    return estimator.effect(np.zeros((len(points), 1)), T0=0 * points, T1=points).ravel()


def _draw(name, seed):
    """y, x, w, any controls, and the true curve."""
    if name in rivals.MMR:
        y, x, w = rivals.mmr_sample(name, 4000, generator("mmr", name, seed))
        return y, x, w, None, rivals.MMR[name][0]
    if name == "sigmoid":
        design = rivals.kiv_design(name, 5000, seed)
    else:
        kinds = {"instrument": "continuous", "sampling": "independent"}
        design = fi.simulate.random_problem(**kinds, rng=FIRST_SEED + seed)
    y, x, w, *controls = design.data.to_numpy().T
    return y, x, w, np.transpose(controls) if controls else None, design.truth


def _compare(name, seed):
    """The error and the seconds of smooth_iv, and then of SieveTSLS at each of the degrees."""
    y, x, w, controls, g = _draw(name, seed)
    points = central_points(x)

    def measured(curve, *arguments):
        start = time.perf_counter()
        gaps = curve(*arguments) - g(points)
        return rmse(gaps, gaps.mean()), time.perf_counter() - start

    ours = measured(lambda: fi.smooth_iv(fi.Arrays(y, x, w, controls)).curve(points))
    return [ours, *(measured(sieve_tsls, y, x, w, points, own, controls) for own in DEGREES)]


def comparison(run):
    errors = "smooth_iv", "SieveTSLS, cubic", "At its best degrees"
    header("Design", *errors, "smooth_iv's time", "The cubic's time")
    for name in ("random problems", "sigmoid", *rivals.MMR):
        found = run(500 if name == "random problems" else 100, _compare, name)
        ours, *theirs = np.exp(np.log(found[..., 0]).mean(axis=0))
        best = np.argmin(theirs)
        times = (f"{1000 * np.median(found[:, k, 1]):.0f} ms" for k in (0, 1 + CUBIC))
        row(name, ours, theirs[CUBIC], f"{theirs[best]:.3f} {DEGREES[best]}", *times)
