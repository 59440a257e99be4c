"""Nonlinear Mendelian randomisation, on the designs of Tian et al. (2023)."""

from itertools import product

import numpy as np

import fastiv as fi

from .running import band_cell, generator, header, judged, row

CURVES = {
    "none": np.zeros_like,
    "square": lambda x: 0.1 * x**2,
    "threshold": lambda x: -0.1 * np.maximum(x, 0) ** 2,
}
# The exposure less its own shock, given the score w and the confounder u.
FIRST_STAGES = {
    "constant": lambda w, u: 0.5 * w + u,
    "varying": lambda w, u: -10 + (1.5 + 0.4 * u) * (w + 5) + u,
}


def draw(curve, first_stage, n, rng):
    """The arrays, and the central 90% of the exposure."""
    w, (u, own, noise) = rng.normal(scale=0.5, size=n), rng.normal(size=(3, n))
    x = FIRST_STAGES[first_stage](w, u) + own
    points = np.quantile(x, np.linspace(0.05, 0.95, 46))
    return fi.Arrays(CURVES[curve](x) + u + noise, x, w), points


def _judge(curve, first_stage, n, confounding, seed):
    arrays, points = draw(curve, first_stage, n, generator(curve, first_stage, n, seed))
    fit = fi.smooth_iv(arrays, confounding=confounding, rng=seed)
    return judged(fit.band(points), CURVES[curve](points))


def coverage(run):
    columns = list(product((10_000, 200_000), ("generic", "any")))
    header("Effect", "First stage", *(f"{n:,} rows, {assumed}" for n, assumed in columns))
    for design in product(CURVES, FIRST_STAGES):
        row(*design, *(band_cell(run(200, _judge, *design, *own)) for own in columns))
