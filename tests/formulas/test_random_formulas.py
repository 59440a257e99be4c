"""Any formula, on any storage, gives the fit of float64 columns built by hand.

FASTIV_TRIALS=20000 makes the slow tier's run much longer.
"""

import os
import warnings

import numpy as np
import pytest
from scipy.linalg import orth

import fastiv as fi
from tests.dense import close
from tests.formulas.random_models import by_hand, draw_model, draw_storage, draw_values, pick
from tests.storage import IN_MEMORY, SOURCES, stored
from tests.tiers import slow

SEEDS = range(int(os.environ.get("FASTIV_TRIALS", 120)))


def span(columns):
    """An orthonormal basis."""
    norms = np.linalg.norm(columns, axis=0)
    return orth(columns[:, norms > 0] / norms[norms > 0], rcond=1e-11)


def dense_slope(columns, options):
    """Two-stage least squares for x's coefficient, with the controls partialled out."""
    rows = columns.rows
    root = np.sqrt(rows["pop"].to_numpy()) if "weights" in options else np.ones(len(rows))
    controls = span(root[:, None] * columns.controls)
    both = span(root[:, None] * np.hstack([columns.controls, columns.instruments]))
    pair = root[:, None] * rows[["y", "x"]].to_numpy()
    y, x = (pair - controls @ (controls.T @ pair)).T
    fitted = both @ (both.T @ x)
    slope = fitted @ y / (fitted @ x)
    scores = fitted * (y - slope * x)
    if "cluster" in options:
        scores = np.bincount(rows.town.astype(int), scores)
    return slope, np.linalg.norm(scores) / (fitted @ x), controls.shape[1] + 1


@pytest.mark.parametrize("seed", [*SEEDS[:30], *map(slow, SEEDS[30:])])
def test_the_fit_is_that_of_columns_built_by_hand(seed, tmp_path):
    rng = np.random.default_rng(seed)
    table, model = draw_values(rng), draw_model(rng)
    has_window = any(factor.is_window for factor in model.factors)
    source = pick(rng, IN_MEMORY if has_window else SOURCES)
    data = stored(draw_storage(rng, table, source), source, tmp_path)
    print(source, model.formula, model.options)
    columns = by_hand(model, table)
    slope, error, size = dense_slope(columns, model.options)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fi.FastIVWarning)  # of lone rows and repeated columns
        fit = fi.linear_iv(model.formula, data, **model.options)
        assert (fit.nobs, len(fit.params)) == (len(columns.rows), size)
        close([fit.params["x"], fit.std_errors["x"]], [slope, error], 1e-6)

        if model.constant and len(model.instruments) == 1:
            rows, basis = columns.rows, fi.BSpline(segments=1)
            design = {key: rows[name] for key, name in model.options.items()}
            controls = span(columns.controls)
            directions, sizes, _ = np.linalg.svd(controls - controls.mean(axis=0), False)
            exog = directions[:, sizes > 1e-6]
            arrays = fi.Arrays(rows.y, rows.x, rows.w, exog=exog, **design)
            curve = fi.sieve_iv(model.formula, data, basis=basis, rng=0, **model.options)
            close(curve.band(), fi.sieve_iv(arrays, basis=basis, rng=0).band(), 1e-5)
