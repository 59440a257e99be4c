"""smooth_iv beside sieve_iv on many curves, in hard settings, and on real regressors."""

import os
import zlib
from functools import partial
from itertools import product

import numpy as np
from scipy.special import ndtr, ndtri

import fastiv as fi
from fastiv.simulate._trials import SETTINGS
from tests.real_models import real_model

from .running import covers, header, rmse, row

METHODS = ("smooth_iv", "sieve_iv")
CENTRAL = ndtri(np.linspace(0.02, 0.98, 49))  # the central 96% of a standard normal
UNIFORM = ("line", "sine", "sigmoid", "sine-log", "bump", "kink", "ripple", "exponential")
POINTS = (
    dict.fromkeys(UNIFORM, ndtr(CENTRAL))
    | dict.fromkeys(("newey-powell", "square", "normal-sine", "normal-line"), CENTRAL)
    | dict.fromkeys(("log", "saturating"), np.exp(0.8 * CENTRAL))
)
DATA_SETS = ("adh", "airfare", "blp", "classsize", "engel", "fish", "gasoline", "mroz", "rueda")


def simulated(curve, n, strength, setting, rng):
    """A design, the points at which it is judged, and the fit's options."""
    design = fi.simulate.trial(n, curve=curve, setting=setting, strength=strength, rng=rng)
    return design, POINTS[curve], {"cluster": "group"} if "group" in design.data else {}


def planted(name, g, rng):
    real = real_model(name)
    cluster = real.options.get("cluster")
    design = fi.simulate.planted(
        real.data, real.formula, g=getattr(np, g), cluster=cluster, rng=rng
    )
    return design, np.quantile(real.data[real.x], np.linspace(0.05, 0.95, 19)), {"cluster": cluster}


def _regressor(formula):
    return formula.partition("[")[2].partition(" ~")[0]


def derivative(g, points):
    step = 1e-6 * np.maximum(np.abs(points), 1e-3)
    return (g(points + step) - g(points - step)) / (2 * step)


def judge(make, cell, seed, methods=METHODS):
    """Each method's MEASURES on one sample. No two cells share their random numbers."""
    rng = np.random.default_rng([zlib.crc32(repr(cell).encode()), seed])
    design, points, options = make(*cell, rng)
    truth, slope = design.truth(points), derivative(design.truth, points)
    average = derivative(
        design.truth, design.data[_regressor(design.formula)].to_numpy(float)
    ).mean()
    found = []
    for method in methods:
        fit = getattr(fi, method)(design.formula, design.data, rng=seed, **options)
        band = fit.band(points)
        low, high = fit.average_derivative(design.data).conf_int()
        found.append(
            [
                covers(band, truth).all(),
                covers(fit.band(points, deriv=1), slope).all(),
                low <= average <= high,
                np.mean(band["upper"] - band["lower"]),
                rmse(band["estimate"], truth),
            ]
        )
    return found


def summarise(samples):
    """A cell's rates of coverage, and its median width and error, as method × measure."""
    return np.hstack([np.mean(samples, axis=0)[:, :3], np.median(samples, axis=0)[:, 3:]])


def pooled(cells):
    """The cells' mean rates and geometric mean width and error, as method × measure."""
    cells = np.array(cells)
    return np.hstack([cells[..., :3].mean(axis=0), np.exp(np.log(cells[..., 3:]).mean(axis=0))])


def compare(run, replications, make, groups):
    """A row for each group of cells, and one for them all."""
    header("", "Covers g", "Covers g′", "Average derivative", "Width", "Error", "Cells under 75%")

    def report(name, cells):
        poor = np.mean(np.array(cells)[..., 0] < 0.75, axis=0)
        measures = [f"{ours:.3f} ({theirs:.3f})" for ours, theirs in pooled(cells).T]
        row(name, *measures, f"{poor[0]:.0%} ({poor[1]:.0%})")

    everything = []
    for name, cells in groups.items():
        found = [summarise(run(replications, partial(judge, make, cell))) for cell in cells]
        report(name, found)
        everything += found
    report("**All**", everything)
    width, error = np.divide(*pooled(everything))[3:]
    print(f"\nsmooth_iv's width is {width:.2f} times sieve_iv's, and its error {error:.2f} times.")


def curves(run):
    cells = list(product((1_000, 10_000, 100_000), (0.5, 0.8), [None]))
    compare(run, 100, simulated, {curve: [(curve, *cell) for cell in cells] for curve in POINTS})


def _contrasts(cell, seed):
    design, points, _ = simulated(
        *cell, np.random.default_rng([zlib.crc32(repr(cell).encode()), seed])
    )
    fit, found = fi.smooth_iv(design.formula, design.data, rng=seed), []
    for a, b in points[[[12, 36], [4, 44], [24, 36]]]:
        low, high = fit.contrast(a, b).conf_int()
        found.append(low <= design.truth(b) - design.truth(a) <= high)
    effects = design.truth(points) - design.truth(points[24])
    return [*found, covers(fit.band(points, reference=points[24]), effects).all()]


def contrasts(run):
    header("Curve", "25% to 75%", "10% to 90%", "50% to 75%", "Band against the median")
    cells, rates = list(product((1_000, 10_000, 100_000), (0.5, 0.8), [None])), []
    for curve in POINTS:
        own = [run(25, _contrasts, (curve, *cell)).mean(axis=0) for cell in cells]
        rates.append(np.mean(own, axis=0))
        row(curve, *rates[-1])
    row("**All**", *np.mean(rates, axis=0))


def settings(run):
    groups = {name: list(product(POINTS, (1_000, 10_000), [0.65], [name])) for name in SETTINGS}
    compare(run, 25, simulated, groups)


def real(run):
    if "FASTIV_DATA" not in os.environ:
        print("FASTIV_DATA must name the folder of real data.")
        return
    compare(run, 200, planted, {name: [(name, "positive"), (name, "tanh")] for name in DATA_SETS})
