"""Every function that takes a model, callable in one way, with the numbers that it gives."""

import numpy as np
import pandas as pd

import fastiv as fi

SPLINE = {"basis": fi.BSpline(2, 2, "quantile"), "rng": 0}
CURVES = {
    "smooth_iv": {"rng": 0},
    "sieve_iv": SPLINE,
    "local_sieve_iv": {**SPLINE, "given": "z", "at": 0.1, "bandwidth": 2.0},
    "control_function": SPLINE,
    "kernel_iv": {"iterations": 10, "rng": 0},
    "quantile_iv": SPLINE,
    "duration_iv": SPLINE,
    "partially_linear_iv": {"linear": "z", "rng": 0},
    "single_index_iv": {"rng": 0},
    "transformation_iv": {"rng": 0},
}
OPTIONS = {
    **CURVES,
    "linear_iv": {},
    "oliva": {},
    "ill_posedness": {},
    "reduced_form": {"rng": 0},
    "marginal_treatment_effect": {"rng": 0},
    "misspecification_bounds": {
        "violation": 0.6,
        "value_range": (-9, 9),
        "basis": fi.BSpline(2, 1),
    },
    "parametric_test": {},
    "no_effect_test": {},
    "exogeneity_test": {},
    "validity_test": {"basis": fi.BSpline(2, 1, "quantile")},
    "shape_test": {"shape": "decreasing", "rng": 0},
    "hausman_test": {},
}
DISCRETE = ("discrete_iv", "chesher_bounds", "manski_pepper_bounds")
TREATMENT = "marginal_treatment_effect"  # whose one regressor must be binary
ALL = (*OPTIONS, *DISCRETE)


def base(name, n=200, seed=0):
    """x = w + v and y = sin x + 0.5 v + 0.1 e, with spares; binned for the discrete methods."""
    w, v, e, z, c, w2, v2 = np.random.default_rng(seed).normal(size=(7, n))
    x = w + v
    if name in DISCRETE:
        x, w, w2 = np.digitize(x, [-0.6, 0.6]), np.digitize(w, [-1, -0.3, 0.3, 1]), 1 * (w2 > 0)
    if name == TREATMENT:
        x = 1.0 * (x > 0)
    y = np.sin(x) + 0.5 * v + 0.1 * e
    return pd.DataFrame(
        {
            "y": y,
            "x": x,
            "w": w,
            "z": z,
            "c": c,
            "w2": w2,
            "x2": w2 + (name not in DISCRETE) * v2 / 2,
        }
    )


def formula(name, controls="", regressors="x", instruments="w"):
    if name == "manski_pepper_bounds":
        return f"y ~ {controls} {regressors}"
    if name == "partially_linear_iv":
        regressors, instruments = f"{regressors} + z", f"{instruments} + z"
    return f"y ~ {'z +' * (name == 'local_sieve_iv')} {controls} [{regressors} ~ {instruments}]"


def run(name, data, model=None, **options):
    return getattr(fi, name)(model or formula(name), data, **{**OPTIONS.get(name, {}), **options})


def numbers(result, errors=True):
    """What a result reports, apart from the points at which it does so."""
    parts = [[getattr(result, key)] for key in ("statistic", "pvalue") if hasattr(result, key)]
    if hasattr(result, "band"):
        parts.append(result.band()[["estimate", "std_error", "upper"][: 3 if errors else 1]])
    if hasattr(result, "params"):
        parts += [result.params, result.std_errors][: 1 + errors]
    if hasattr(result, "effects"):
        parts += [result.effects.params, result.effects.std_errors][: 1 + errors]
    if hasattr(result, "table"):
        parts.append(result.table[["lower", "upper"]])
    if hasattr(result, "bins"):
        parts += [result.bins.iloc[:, -2 : None if errors else -1], result.outcome.band().estimate]
    parts.append(getattr(result, "singular_values", []))
    return np.concatenate([np.ravel(part) for part in parts])
