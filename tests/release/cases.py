"""Every function at fixed tuning and with its defaults, and a few numbers from each."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest

import fastiv as fi

MODEL = "y ~ c + kind + [x ~ w]"
TWO = "y ~ c + [x + x2 ~ w + w2]"
GROUPS = "y ~ c + [x + kind ~ w + kind]"
PANEL = "y ~ c + [x ~ w] | kind + period"
DESIGN = {"weights": "pop", "cluster": "group"}
TWO_WAYS = ["group", "period"]
BASES = {"basis": fi.BSpline(3, 2, "quantile"), "instrument_basis": fi.BSpline(3, 5, "quantile")}
PLAIN = {"include_bias": False}  # the earlier default
ANY = {"confounding": "any"}  # the earlier default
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
        period=np.arange(n) % 40,
        treated=x > 0,
        offered=w > 0,
    )


def case(name, formula=MODEL, **options):
    return lambda: getattr(fi, name)(formula, sample(), **options)


def censored(call):
    """A censored row of the sample stops just when it would have ended, which is no accident."""

    def quietly():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The chance of being censored")
            return call()

    return quietly


def in_panel(name, **options):
    def call():
        data = sample().assign(firm=lambda data: data.index // 20, t=lambda data: data.index % 20)
        return getattr(fi, name)(
            "y ~ lag(c) + [x ~ w] | firm", data, panel=("firm", "t"), **options
        )

    return call


def with_judges(name, **options):
    def call():
        data = sample(8000).assign(judge=lambda data: np.floor(70 * data.w))
        return getattr(fi, name)("y ~ c + [x ~ C(judge)]", data, **options)

    return call


def treatment_effects():
    design = fi.simulate.roy(5000, rng=0)
    return fi.marginal_treatment_effect(design.formula, design.data, rng=0).effects


def functional(include_bias=False):
    data = fi.simulate.functional(400, points=9, rng=0).data
    return fi.functional_iv(**data, alpha=1e-3, penalty_order=1, include_bias=include_bias, rng=0)


def separate():
    """The two ranges are correlated here."""
    options = {"linear": "x2", "method": "separate", "alpha": 0.01, "bandwidth": 0.6}
    with pytest.warns(fi.FastIVWarning, match="separate estimate differs"):
        return curve("partially_linear_iv", TWO, **options, **PLAIN)()


def repeated_events():
    """Each row becomes a unit with one event, and then the end of its follow-up."""
    events = sample().assign(unit=lambda data: data.index, ended=True)
    data = pd.concat([events, events.assign(y=events.y.max() + 1, ended=False)])
    return fi.duration_iv(MODEL, data, hazard=0.5, event="ended", unit="unit", rng=0, **ANY)


def changing_regressors():
    """Each row becomes a spell of two parts, in the first of which x is half as large."""
    data = sample().eval("unit = index\ny = exp(y / 2)")
    first = data.eval("begin = 0\ny = y / 2\nx = x / 2\nended = False")
    rows = pd.concat([first, data.eval("begin = y / 2")])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The overidentifying")
        return fi.duration_iv("y ~ [x ~ w]", rows, start="begin", event="ended", unit="unit", rng=0)


def arrays():
    data = sample()
    given = {"exog": data.c, "weights": data["pop"], "cluster": data.group, "absorb": data.period}
    return fi.smooth_iv(fi.Arrays(data.y, data.x, data.w, **given), rng=0, **ANY)


def derived(fit, method, *arguments):
    return lambda: getattr(CASES[fit](), method)(*arguments)


def simulated(name):
    given = (sample(), MODEL) if name == "planted" else (50,)
    return lambda: getattr(fi.simulate, name)(*given, rng=0)


curve = partial(case, rng=0, **DESIGN)
unclustered = partial(case, rng=0)
# A key is a function's name, and after a space what sets a further case apart.
CASES = {
    "smooth_iv": curve("smooth_iv", **ANY),
    "smooth_iv two": curve("smooth_iv", TWO, **ANY),
    "sieve_iv": curve("sieve_iv", **BASES),
    "sieve_iv chosen size": case("sieve_iv", "y ~ [x ~ w]", rng=0),
    "sieve_iv penalty": curve("sieve_iv", penalty=1e-5, shape="increasing", **BASES),
    "sieve_iv pairs": case("sieve_iv", bootstrap="pairs", lags=3, draws=99, rng=0, **BASES),
    "sieve_iv tensor": curve("sieve_iv", TWO, basis=fi.Legendre(3)),
    "local_sieve_iv": curve("local_sieve_iv", given="c", at=1.5, bandwidth=1.5, **BASES),
    "control_function": curve("control_function", **BASES),
    "quantile_iv": curve("quantile_iv", quantile=0.3, bandwidth=0.4, penalty=1e-6, **BASES),
    "quantile_iv several": curve("quantile_iv", quantile=[0.3, 0.6], bandwidth=0.4, **BASES),
    "duration_iv": censored(
        curve("duration_iv", event="ended", bandwidth=0.4, penalty=1e-6, **BASES)
    ),
    "duration_iv several": curve("duration_iv", hazard=[0.4, 0.9], bandwidth=0.4, **BASES),
    "single_index_iv": curve("single_index_iv", TWO, **SMALL),
    "transformation_iv": curve("transformation_iv", TWO, **SMALL),
    "ill_posedness": case("ill_posedness", **BASES, **DESIGN),
    "kernel_iv": curve("kernel_iv", iterations=12, bandwidth=0.4, **PLAIN),
    "kernel_iv no controls": curve(
        "kernel_iv", "y ~ [x ~ w]", iterations=12, bandwidth=0.4, **PLAIN
    ),
    "kernel_iv exact": curve("kernel_iv", iterations=12, bandwidth=0.4, exact=True, **PLAIN),
    "kernel_iv two": curve("kernel_iv", TWO, iterations=8, bandwidth=0.3, **PLAIN),
    "kernel_iv tikhonov": curve(
        "kernel_iv", method="tikhonov", alpha=1e-4, penalty_order=1, bandwidth=0.4, **PLAIN
    ),
    "partially_linear_iv": curve(
        "partially_linear_iv", TWO, linear="x2", alpha=0.01, bandwidth=0.6, **PLAIN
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
    # The fits under the prior.
    "smooth_iv plain": unclustered("smooth_iv", "y ~ [x ~ w]", **ANY),
    "smooth_iv regression": unclustered("smooth_iv", "y ~ c + [x ~ x]"),
    "smooth_iv shape": unclustered("smooth_iv", shape="increasing", lags=3, **ANY),
    "smooth_iv additive": curve("smooth_iv", TWO, combine="additive", **ANY),
    "smooth_iv exogenous": curve("smooth_iv", "y ~ [x + kind + c ~ w + kind + c]", **ANY),
    "smooth_iv instruments": curve("smooth_iv", "y ~ c + [x ~ w + offer + ended]", **ANY),
    "smooth_iv binary instrument": curve("smooth_iv", "y ~ c + [x ~ offered]", **ANY),
    "smooth_iv binary": curve("smooth_iv", "y ~ c + [treated ~ offered]"),
    "smooth_iv absorbed": unclustered("smooth_iv", PANEL, cluster=TWO_WAYS, **ANY),
    "smooth_iv nested": unclustered(
        "smooth_iv", "y ~ c + [x ~ w] | period", cluster="period", **ANY
    ),
    "smooth_iv arrays": arrays,
    "smooth_iv average": derived("smooth_iv", "average_derivative", sample()),
    "smooth_iv contrast": derived("smooth_iv", "contrast", -1, 1),
    "smooth_iv functional": derived("smooth_iv", "functional", sample(), "c"),
    "smooth_iv component": derived("smooth_iv additive", "component", "x2"),
    "local_sieve_iv default": curve("local_sieve_iv", given="c", at=0.2, bandwidth=1.5, **ANY),
    "local_sieve_iv level": curve("local_sieve_iv", given="kind", at="b", **ANY),
    "local_sieve_iv average": derived("local_sieve_iv default", "average_derivative", sample()),
    "control_function default": curve("control_function"),
    "control_function two": unclustered("control_function", TWO),
    "quantile_iv default": unclustered("quantile_iv", quantile=0.3, weights="pop", **ANY),
    "quantile_iv two": unclustered("quantile_iv", TWO, quantile=[0.25, 0.5], **ANY),
    "quantile_iv clustered": curve("quantile_iv", quantile=0.3, **ANY),
    "duration_iv default": censored(unclustered("duration_iv", event="ended", **ANY)),
    "duration_iv clustered": censored(curve("duration_iv", event="ended", **ANY)),
    "duration_iv repeated": repeated_events,
    "single_index_iv default": curve("single_index_iv", TWO, **ANY),
    "transformation_iv default": curve("transformation_iv", TWO, **ANY),
    "transformation_iv curved": curve("transformation_iv", TWO, nonparametric="x2", **ANY),
    "smooth_iv generic": curve("smooth_iv"),
    "smooth_iv generic two": curve("smooth_iv", TWO),
    "quantile_iv generic": curve("quantile_iv", quantile=0.3),
    "duration_iv generic": censored(unclustered("duration_iv", event="ended")),
    "smooth_iv groups": curve("smooth_iv", GROUPS),
    "smooth_iv shrunk groups": curve("smooth_iv", GROUPS, combine="tensor"),
    "smooth_iv product": curve("smooth_iv", "y ~ c + [x + x:c ~ w + w:c]"),
    "smooth_iv policy": derived("smooth_iv product", "average_effect", sample(), {"x": (-1, 1)}),
    "linear_iv average": derived("linear_iv absorbed", "average_derivative", sample()),
    "reduced_form": curve("reduced_form"),
    "validity_test default": case("validity_test", **DESIGN),
    # Absorbed effects, other covariances, and tuning from the data.
    "sieve_iv absorbed": unclustered("sieve_iv", PANEL, cluster=TWO_WAYS, **BASES),
    "sieve_iv average": derived("sieve_iv", "average_derivative", sample()),
    "linear_iv absorbed": case("linear_iv", PANEL, cluster=TWO_WAYS),
    "linear_iv liml": case("linear_iv", "y ~ c + [x ~ w + w2]", method="liml"),
    "linear_iv jackknife": case("linear_iv", cov="jackknife", **DESIGN),
    "linear_iv ridge": case("linear_iv", "y ~ c + [x ~ w + w2]", ridge=0.1),
    "linear_iv anderson_rubin": derived("linear_iv", "anderson_rubin"),
    "oliva default": case("oliva"),
    "kernel_iv default": unclustered("kernel_iv", **PLAIN),
    "kernel_iv with bias": unclustered("kernel_iv"),
    "kernel_iv density": curve("kernel_iv", iterations=12, bandwidth=0.4, operator="density"),
    "partially_linear_iv default": unclustered("partially_linear_iv", TWO, linear="x2", **PLAIN),
    "partially_linear_iv with bias": unclustered("partially_linear_iv", TWO, linear="x2"),
    "partially_linear_iv options": curve(
        "partially_linear_iv",
        TWO,
        linear="x2",
        iterations=500,
        penalise_line=False,
        measure="multivariate-normal",
        curve_measure="normal",
    ),
    "partially_linear_iv no curve": curve("partially_linear_iv", TWO, linear=["x", "x2"]),
    "functional_iv with bias": partial(functional, include_bias=True),
    "sieve_iv with bias": curve("sieve_iv", include_bias=True, **BASES),
    "sieve_iv ridge": curve("sieve_iv", ridge=1e-6, **SMALL),
    "oliva partialled": case("oliva", partial_out=True, curve_penalty="auto"),
    "parametric_test range": case("parametric_test", "y ~ [x ~ w]", scale="range"),
    "duration_iv start": censored(changing_regressors),
    "misspecification_bounds limits": case(
        "misspecification_bounds", violation=0.3, curvature=2, points=[-1, 1], level=0.9, **BASES
    ),
    "parametric_test default": case("parametric_test", "y ~ c + [x2 ~ w2]"),
    "linear_iv panel": in_panel("linear_iv", cov="driscoll-kraay", lags=2),
    "smooth_iv panel": in_panel("smooth_iv", lags=2, rng=0),
    "control_function panel": in_panel("control_function", cluster="firm^kind", rng=0),
    "exogeneity_test panel": in_panel("exogeneity_test", lags=2, bandwidth=0.2),
    "hausman_test default": case("hausman_test"),
    "linear_iv fuller": case("linear_iv", "y ~ c + [x ~ w + w2]", method="fuller"),
    "linear_iv ujive": case("linear_iv", "y ~ c + [x ~ w + C(offer)]", method="ujive", **DESIGN),
    "linear_iv wild": case("linear_iv", cov="wild", cluster="period", draws=999, rng=0),
    "linear_iv judges": with_judges("linear_iv", method="liml"),
    "smooth_iv judges": with_judges("smooth_iv", rng=0),
    "linear_iv outcomes": lambda: fi.linear_iv("y + x2 ~ c + [x ~ w]", sample()).tidy(),
    "marginal_treatment_effect": case(
        "marginal_treatment_effect", "y ~ c + [treated ~ w]", degree=2, rng=0, **DESIGN
    ),
    "marginal_treatment_effect default": treatment_effects,
    **{f"simulate {name}": simulated(name) for name in fi.simulate.__all__ if name.islower()},
}


REPORTED = (
    *("statistic", "pvalue", "params", "std_errors", "estimate", "std_error"),
    *("singular_values", "first_stage_f", "effective_f", "comparison"),
)


def digest(result):
    """The numbers that a result reports, by name; of a band, those at three points."""
    if isinstance(result, pd.DataFrame):
        return {key: result[key].tolist() for key in result}
    if isinstance(result, fi.simulate.Simulation):
        return {key: [float(np.mean(values))] for key, values in _numeric(result.data).items()}
    found = {key: value for key in REPORTED if (value := getattr(result, key, None)) is not None}
    if hasattr(result, "band"):
        band = result.band()
        rows = band.iloc[[len(band) * fifth // 5 for fifth in (1, 2, 4)]]
        found |= {key: rows[key] for key in ("estimate", "std_error", "upper")}
    if hasattr(result, "bins"):
        found |= {key: result.bins[key].iloc[::4] for key in ("x", "y", "y_std_error")}
    if hasattr(result, "table"):
        keys = ("lower", "upper", "ci_lower", "ci_upper")
        found |= {key: result.table[key] for key in keys if key in result.table}
    return {key: np.ravel(values).tolist() for key, values in found.items() if np.size(values)}


def _numeric(data):
    return data.select_dtypes("number") if isinstance(data, pd.DataFrame) else data
