"""Every function at fixed tuning, and a few numbers from each."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import fastiv as fi

MODEL = "y ~ c + kind + [x ~ w]"
TWO = "y ~ c + [x + x2 ~ w + w2]"
DESIGN = {"weights": "pop", "cluster": "group"}
BASES = {"basis": fi.BSpline(3, 2, "quantile"), "instrument_basis": fi.BSpline(3, 5, "quantile")}
SMALL = {"basis": fi.BSpline(3, 2), "instrument_basis": fi.BSpline(3, 2)}


def sample(n=800):
    rng = np.random.default_rng(2024)
    w, w2, v, v2, e, c = rng.uniform(-1.7, 1.7, (6, n))
    x, x2, kind = w + 0.3 * w2 + 0.6 * v, w2 + 0.6 * v2, rng.choice(["a", "b", "c"], n)
    y = np.sin(x) + 0.3 * x2 + 0.5 * c + 0.4 * (kind == "b") + 0.4 * v + 0.3 * e
    columns = {"y": y, "x": x, "x2": x2, "w": w, "w2": w2, "c": c + 0.2 * w, "kind": kind}
    return pd.DataFrame(columns).assign(
        pop=rng.integers(1, 4, n),
        group=rng.integers(0, 150, n),
        ended=np.arange(n) % 5 > 0,
        step=np.digitize(x, [-1, 0, 1]),
        offer=np.digitize(w, [-1, -0.3, 0.3, 1]),
    )


def case(name, formula=MODEL, **options):
    return lambda: getattr(fi, name)(formula, sample(), **options)


def functional():
    data = fi.simulate.functional(400, points=9, rng=0).data
    return fi.functional_iv(**data, alpha=1e-3, penalty_order=1, rng=0)


def separate():
    """The two ranges are correlated here."""
    options = {"linear": "x2", "method": "separate", "alpha": 0.01, "bandwidth": 0.6}
    with pytest.warns(fi.FastIVWarning, match="separate estimate differs"):
        return curve("partially_linear_iv", TWO, **options)()


curve = partial(case, rng=0, **DESIGN)
# A key is a function's name, and after a space what sets a further case apart.
CASES = {
    "smooth_iv": curve("smooth_iv"),
    "smooth_iv two": curve("smooth_iv", TWO),
    "sieve_iv": curve("sieve_iv", **BASES),
    "sieve_iv chosen size": case("sieve_iv", "y ~ [x ~ w]", rng=0),
    "sieve_iv penalty": curve("sieve_iv", penalty=1e-5, shape="increasing", **BASES),
    "sieve_iv pairs": case("sieve_iv", bootstrap="pairs", lags=3, draws=99, rng=0, **BASES),
    "sieve_iv tensor": curve("sieve_iv", TWO, basis=fi.Legendre(3)),
    "local_sieve_iv": curve("local_sieve_iv", given="c", at=1.5, bandwidth=1.5, **BASES),
    "control_function": curve("control_function", **BASES),
    "quantile_iv": curve("quantile_iv", quantile=0.3, bandwidth=0.4, penalty=1e-6, **BASES),
    "quantile_iv several": curve("quantile_iv", quantile=[0.3, 0.6], bandwidth=0.4, **BASES),
    "duration_iv": curve("duration_iv", event="ended", bandwidth=0.4, penalty=1e-6, **BASES),
    "duration_iv several": curve("duration_iv", hazard=[0.4, 0.9], bandwidth=0.4, **BASES),
    "single_index_iv": curve("single_index_iv", TWO, **SMALL),
    "transformation_iv": curve("transformation_iv", TWO, **SMALL),
    "ill_posedness": case("ill_posedness", **BASES, **DESIGN),
    "kernel_iv": curve("kernel_iv", iterations=12, bandwidth=0.4),
    "kernel_iv no controls": curve("kernel_iv", "y ~ [x ~ w]", iterations=12, bandwidth=0.4),
    "kernel_iv exact": curve("kernel_iv", iterations=12, bandwidth=0.4, exact=True),
    "kernel_iv two": curve("kernel_iv", TWO, iterations=8, bandwidth=0.3),
    "kernel_iv tikhonov": curve(
        "kernel_iv", method="tikhonov", alpha=1e-4, penalty_order=1, bandwidth=0.4
    ),
    "partially_linear_iv": curve(
        "partially_linear_iv", TWO, linear="x2", alpha=0.01, bandwidth=0.6
    ),
    "partially_linear_iv separate": separate,
    "functional_iv": functional,
    "linear_iv": case("linear_iv", "y ~ c + kind + [x ~ w + w2]", **DESIGN),
    "linear_iv gmm": case("linear_iv", "y ~ c + [x ~ w + w2]", method="gmm", lags=2),
    "oliva": case("oliva", penalty=0.01, **BASES, **DESIGN),
    "discrete_iv": case("discrete_iv", "y ~ c + [step ~ offer]", **DESIGN),
    "misspecification_bounds": case(
        "misspecification_bounds", violation=0.3, curvature=2, points=[-1, 1], **BASES, **DESIGN
    ),
    "chesher_bounds": case("chesher_bounds", "y ~ [step ~ offer]", contrast=(1, 2), **DESIGN),
    "manski_pepper_bounds": case("manski_pepper_bounds", "y ~ step", **DESIGN),
    "parametric_test": case("parametric_test", degree=2, bandwidth=0.2, **DESIGN),
    "no_effect_test": case("no_effect_test", "y ~ c + [x2 ~ w2]", bandwidth=0.2, **DESIGN),
    "exogeneity_test": case("exogeneity_test", "y ~ [x ~ w]", bandwidth=0.2, **DESIGN),
    "shape_test": curve("shape_test", shape="concave"),
    "validity_test": case("validity_test", basis=BASES["basis"], **DESIGN),
    "hausman_test": case("hausman_test", penalty=0.01, **BASES, **DESIGN),
    "hausman_test classical": case("hausman_test", against="2sls", cov="classical"),
}


def digest(result):
    """The numbers that a result reports, by name; of a band, those at three points."""
    keys = ("statistic", "pvalue", "params", "std_errors", "singular_values", "first_stage_f")
    found = {key: getattr(result, key) for key in keys if hasattr(result, key)}
    if hasattr(result, "band"):
        band = result.band()
        rows = band.iloc[[len(band) * fifth // 5 for fifth in (1, 2, 4)]]
        found |= {key: rows[key] for key in ("estimate", "std_error", "upper")}
    if hasattr(result, "table"):
        keys = ("lower", "upper", "ci_lower", "ci_upper")
        found |= {key: result.table[key] for key in keys if key in result.table}
    return {key: np.ravel(values).tolist() for key, values in found.items() if np.size(values)}
