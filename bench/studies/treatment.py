"""The marginal treatment effect on random Roy models: coverage, width, error and tests."""

from functools import partial
from itertools import product

import numpy as np

import fastiv as fi
from tests import roy

from .running import covers, header, rmse, row

FIRST_SEED = 200_000  # those below were used to settle the method, and in the tests
CELLS = list(product(roy.SHAPES, roy.SUPPORTS))
DEGREES = 1, 2, 4
# By name: the design, and its replications, which go through the shapes and supports in turn.
DESIGNS = {
    "200 judges of 200 cases": (roy.judge_model, 900),
    "The same in 20 absorbed courts, clustered by judge": (
        partial(roy.judge_model, courts=20, cluster="judge"),
        900,
    ),
    "15 judges of 300 cases": (partial(roy.judge_model, judges=15, cases=300), 900),
    "2,000 judges of 10 cases": (partial(roy.judge_model, judges=2000, cases=10), 600),
    "100 absorbed levels of 200 rows": (roy.absorbed_model, 900),
    "2,000 of 10 rows, clustered": (
        partial(roy.absorbed_model, levels=2000, each=10, cluster="place"),
        600,
    ),
    "A control of the wrong form": (partial(roy.random_model, misfit=0.3), 600),
    "A binary outcome": (partial(roy.random_model, is_binary=True), 600),
    "An instrument of 40 clusters": (partial(roy.random_model, clusters=40), 600),
    "400 rows": (partial(roy.random_model, rows=400), 600),
    "500,000 rows": (partial(roy.random_model, rows=500_000), 180),
}
COLUMNS = "Band", "Width", "Error", "Untreated", *roy.EFFECTS, "Policy"


def within_support(fit):
    return np.linspace(*np.clip(fit.support, 0.01, 0.99), 50)


def band_of(design, seed):
    """The uniform band within the support, and the truth there."""
    model = design(*CELLS[seed % len(CELLS)], seed)
    fit = fi.marginal_treatment_effect(model.formula, model.data, rng=seed, **model.options)
    return fit.band(within_support(fit)), model.mte(within_support(fit))


def judged(model, fit):
    """The figures of COLUMNS, and whether the flatness test rejects."""
    u = within_support(fit)
    band, truth = fit.band(u), model.mte(u)
    intervals = fit.effects.conf_int().loc
    policy = fit.policy_effect(model.data, {"propensity": 0.05}).tidy()
    return (
        covers(band, truth).all(),
        np.mean(band.upper - band.lower),
        rmse(band.estimate, truth),
        covers(fit.untreated_outcome.band(u), model.untreated(u)).all(),
        *(covers(intervals[name], model.effects[name]) for name in roy.EFFECTS),
        covers(policy, model.effects["policy"]).all(),
        fit.flatness.pvalue < 0.05 if fit.flatness else np.nan,
    )


def polynomial_error(model, u, degree):
    try:
        fit = fi.marginal_treatment_effect(model.formula, model.data, degree=degree)
    except fi.IdentificationError:
        return np.nan
    return rmse(fit.curve(u), model.mte(u))


def random_trial(cell, seed):
    model = roy.random_model(*cell, FIRST_SEED + seed)
    fit = fi.marginal_treatment_effect(model.formula, model.data, rng=seed, **model.options)
    return *judged(model, fit), *(polynomial_error(model, within_support(fit), d) for d in DEGREES)


def design_trial(name, seed):
    model = DESIGNS[name][0](*CELLS[seed % len(CELLS)], FIRST_SEED + seed)
    fit = fi.marginal_treatment_effect(model.formula, model.data, rng=seed, **model.options)
    return judged(model, fit)


def _geometric(values):
    return np.exp(np.nanmean(np.log(values), axis=0))


def _summary(found):
    means = found[:, : len(COLUMNS)].mean(axis=0)
    means[1:3] = _geometric(found[:, 1:3])
    return means.tolist()


def random_models(run):
    """The last columns are the error over each polynomial's, where the data identify that."""
    header("Effect, support", *COLUMNS, "Flatness rejected", *(f"Over degree {d}" for d in DEGREES))
    by_cell = {", ".join(cell): run(500, random_trial, cell) for cell in CELLS}
    for label, found in (*by_cell.items(), ("All", np.vstack(list(by_cell.values())))):
        rejected = "" if label == "All" else np.nanmean(found[:, len(COLUMNS)])
        row(
            label,
            *_summary(found),
            rejected,
            *_geometric(found[:, 2:3] / found[:, -len(DEGREES) :]),
        )


def designs(run):
    header("Design", *COLUMNS, "Size of the flatness test")
    for name, (_, replications) in DESIGNS.items():
        found = run(replications, design_trial, name)
        is_flat = [CELLS[seed % len(CELLS)][0] == "flat" for seed in range(len(found))]
        row(name, *_summary(found), np.nanmean(found[is_flat, -1]))
