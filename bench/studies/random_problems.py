"""The main study: smooth_iv's default beside confounding="any", on problems drawn at random."""

import json
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import fastiv as fi
from fastiv.simulate import _random_problems as kinds

from .running import covers, header, rmse, row

FIRST_SEED = 100_000  # no constant was tuned on seeds from here on
GROUPS = {
    "curve": kinds.CURVES,
    "confounding": kinds.CONFOUNDING,
    "regressor": kinds.REGRESSORS,
    "instrument": kinds.INSTRUMENTS,
    "sampling": kinds.SAMPLING,
}
ASSUMPTIONS = ("generic", "any")


def central_points(x):
    return np.unique(np.quantile(x, np.linspace(0.02, 0.98, 49), method="nearest"))


def true_slopes(g, x, fit):
    """The fit's own definition, applied to g: differences for a count and at a mass point."""
    variable = fit._domain.variable("x")
    slopes = (g(x + 1e-6) - g(x - 1e-6)) / 2e-6
    if variable.support is not None:
        steps = np.diff(g(variable.support)) / np.diff(variable.support)
        slopes = np.append(steps, steps[-1])[np.searchsorted(variable.support, x)]
    for mass in variable.mass_points:
        slopes[mass.holds(x)] = (g(mass.end) - g(mass.start)) / (mass.end - mass.start)
    return slopes


def true_average_derivative(problem, fit):
    slopes = true_slopes(problem.truth, problem.data.x.to_numpy(), fit)
    return np.average(slopes, weights=problem.data.get("weight"))


def judge(seed):
    """The problem's kinds; then for each assumption whether the band and the average derivative's
    interval cover, and the logs of the band's width, the error and the standard error."""
    problem = fi.simulate.random_problem(rng=FIRST_SEED + seed)
    points = central_points(problem.data.x)
    truth = problem.truth(points)
    found = [[names.index(problem.traits[group]) for group, names in GROUPS.items()]]
    for confounding in ASSUMPTIONS:
        options = {"confounding": confounding, "rng": seed, **problem.options}
        fit = fi.smooth_iv(problem.formula, problem.data, **options)
        band, average = fit.band(points), fit.average_derivative(problem.data)
        low, high = average.conf_int()
        sizes = np.mean(band.upper - band.lower), rmse(band.estimate, truth), average.std_error
        is_inside = low <= true_average_derivative(problem, fit) <= high
        found.append([covers(band, truth).all(), is_inside, *np.log(sizes)])
    return found


def coverage(run):
    codes, generic, alone = run(3000, judge).swapaxes(0, 1)
    header(
        "Problems", "Band covers", "Width", "Error", "Average derivative covers", "Its std. error"
    )

    def report(name, chosen):
        ours, theirs = generic[chosen].mean(axis=0), alone[chosen].mean(axis=0)
        band, average = (f"{ours[k]:.3f} ({theirs[k]:.3f})" for k in (0, 1))
        width, error, std_error = (f"{ratio:.2f}" for ratio in np.exp(ours - theirs)[2:])
        row(name, band, width, error, average, std_error)

    report("**All**", slice(None))
    for own, (group, names) in zip(codes.T, GROUPS.items(), strict=True):
        for code in np.unique(own):
            report(f"{group}: {names[int(code)]}", own == code)


def real_curves(run):
    """The published data sets whose regressor can bend, with their own outcomes."""
    if "FASTIV_DATA" not in os.environ:
        print("FASTIV_DATA must name the folder of real data.")
        return
    folder, models = Path(os.environ["FASTIV_DATA"]), {}
    for listing in ("models.json", "more_models.json"):
        models |= json.loads((folder / listing).read_text())
    header("Data", "2SLS", "Default", '"any"', "Width")
    for name, model in sorted(models.items()):
        data, x = pd.read_csv(folder / model["file"]), model["formula"].split("[")[1].split()[0]
        if data[x].nunique() == 2:
            continue
        arguments, points = (model["formula"], data), central_points(data[x].dropna())
        line = fi.linear_iv(*arguments, **model["options"])
        cells, widths = [f"{line.params[x]:.3g} ({line.std_errors[x]:.2g})"], []
        for confounding in ASSUMPTIONS:
            with warnings.catch_warnings(action="ignore", category=fi.FastIVWarning):
                fit = fi.smooth_iv(*arguments, confounding=confounding, rng=0, **model["options"])
            average, band = fit.average_derivative(data), fit.band(points)
            cells.append(f"{average.estimate:.3g} ({average.std_error:.2g})")
            widths.append(np.mean(band.upper - band.lower))
        row(name, *cells, f"{widths[0] / widths[1]:.2f}")
