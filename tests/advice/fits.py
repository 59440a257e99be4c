"""Advice from the estimators, the tests and the bounds."""

import numpy as np
import pandas as pd
import pytest

import fastiv as fi
from fastiv._checks import fits_in_memory

from .following import DATA, PLAIN, SMALL, case, fitter, line, quoted, sieve, smooth, table

kernel, control, quantile = map(fitter, (fi.kernel_iv, fi.control_function, fi.quantile_iv))
parametric, validity, discrete = map(fitter, (fi.parametric_test, fi.validity_test, fi.discrete_iv))
partial_line = fitter(fi.partially_linear_iv)
TWO, COUNTS, BINARY = "y ~ [x + x2 ~ w + w2]", "y ~ [k ~ kw]", "y ~ [x ~ offered]"
PAIRS = {"bootstrap": "pairs", "draws": 20, "basis": fi.BSpline(2, 1)}


def bounds(model=PLAIN, **options):
    return fi.misspecification_bounds(model, DATA, violation=0.5, **options)


def suggested(said):
    basis = eval(quoted(said, r"such as (fastiv.*?\))"), {"fastiv": fi})
    return {"basis": basis, "instrument_basis": basis}


# A smaller model
case(
    "Give small bases, such as",
    lambda: sieve(data=DATA[:8]),
    lambda said: sieve(data=DATA[:8], **suggested(said)),
)
case(
    "or use fewer controls",
    lambda: line("y ~ c + z + x2 + [x ~ w + w2]", DATA[:6]),
    lambda: line("y ~ c + z + x2 + [x ~ w]", DATA[:6]),
    lambda: line("y ~ c + [x ~ w + w2]", DATA[:6]),
)
case(
    "or a larger instrument_basis",
    lambda: sieve(basis=fi.Legendre(4), instrument_basis=fi.Legendre(3)),
    lambda: sieve(basis=fi.Legendre(3), instrument_basis=fi.Legendre(3)),
    lambda: sieve(basis=fi.Legendre(4), instrument_basis=fi.Legendre(5)),
    lambda: (line(), control()),
)
case(
    "or a larger instrument_basis",
    lambda: sieve(BINARY),
    lambda said: sieve(BINARY, **suggested(said)),
    lambda: (line(BINARY), control(BINARY), bounds(BINARY)),
)
case(
    "distinct values, too few for",
    lambda: sieve(COUNTS, basis=fi.Legendre(4)),
    lambda: sieve(COUNTS, basis=fi.Legendre(3)),
    lambda: discrete(COUNTS),
)
GAP = DATA.assign(x=DATA.x + 40 * (DATA.x > 0))
case(
    "avoids gaps",
    lambda: sieve(data=GAP, basis=fi.BSpline(1, 8)),
    lambda: sieve(data=GAP, basis=SMALL),
    lambda: sieve(data=GAP, basis=fi.BSpline(1, 8, knots="quantile")),
)
HALF = DATA.assign(x2=np.where(DATA.w2 > 0, DATA.x, DATA.x2), w3=2 * DATA.w)
case(
    "or use more instruments. With discrete",
    lambda: sieve(
        "y ~ [x ~ w + w3]", HALF, basis=fi.Legendre(3), instrument_basis=SMALL, combine="additive"
    ),
    lambda: sieve(
        "y ~ [x ~ w + w3]", HALF, basis=SMALL, instrument_basis=SMALL, combine="additive"
    ),
    lambda: sieve(
        "y ~ [x ~ w + w2]", HALF, basis=fi.Legendre(3), instrument_basis=SMALL, combine="additive"
    ),
)
case(
    "so some g always fits",
    lambda: validity("y ~ [k ~ I(1 * (w > 0) + (w > 1))]"),
    lambda said: validity("y ~ [k ~ I(1 * (w > 0) + (w > 1))]", **suggested(said)),
    lambda: validity(COUNTS),
)
case(
    "or see chesher_bounds",
    lambda: smooth("y ~ [C(k) ~ offered]"),
    lambda: smooth("y ~ [C(k) ~ kw]"),
    lambda: bounds("y ~ [C(k) ~ offered]"),
    lambda: fi.chesher_bounds("y ~ [C(k) ~ offered]", DATA),
)
SEVEN = table(3000).assign(
    **{f"a{k}": np.random.default_rng(k).integers(2, size=3000) for k in range(7)}
)
WIDE = "y ~ [{0} ~ {0}]".format(" + ".join(f"a{k}" for k in range(7)))
case(
    "regressors can interact",
    lambda: smooth(WIDE, SEVEN, combine="tensor"),
    lambda: smooth(WIDE, SEVEN, combine="additive"),
)
case(
    "or use combine='additive'",
    lambda tools: (
        tools.patch.setattr("fastiv.inference.series_posterior.conditions.MOST_FUNCTIONS", 70),
        smooth(TWO),
    ),
    lambda: smooth(TWO, combine="additive"),
    lambda: smooth("y ~ x2 + [x ~ w]"),
)
case(
    "or combine='additive'.",
    lambda: sieve(TWO, basis=fi.BSpline(3, 70)),
    lambda: sieve(TWO, basis=SMALL),
    lambda: sieve(TWO, table(20_000), basis=fi.BSpline(3, 70, "quantile"), combine="additive"),
)
case(
    "Use fewer variables, or linear_iv",
    lambda: smooth(TWO, DATA[:8]),
    lambda: line(TWO, DATA[:8]),
)

# Limits on memory, lowered
LIMITS = [
    (
        "Use sieve_iv.",
        "estimators.kernel._kernel_system",
        "With these",
        0,
        lambda: kernel("y ~ c + [x + z ~ w + z]"),
        lambda: sieve("y ~ c + [x + z ~ w + z]"),
    ),
    (
        "Use sieve_iv with a penalty",
        "estimators.kernel._kernel_system",
        "The derivative",
        0,
        lambda: kernel(method="tikhonov", penalty_order=2),
        lambda: sieve(penalty="auto"),
    ),
    ("Use sieve_iv, or fewer rows", "smoothing.ranges", "", 0, lambda: kernel(TWO), sieve),
    (
        "Use a subsample, or validity_test",
        "hypotheses._integrated_statistic",
        "The test",
        10_000,
        parametric,
        lambda: (validity(), parametric(data=DATA[:300])),
    ),
    (
        "Use bootstrap='multiplier'.",
        "inference.bootstrap.row_resamples",
        "The pairs",
        0,
        lambda: sieve("y ~ c + [x ~ w]", **PAIRS),
        lambda: sieve("y ~ c + [x ~ w]", **PAIRS | {"bootstrap": "multiplier"}),
    ),
    (
        "or use bootstrap='multiplier'",
        "inference.bootstrap.resamples",
        "",
        0,
        lambda: sieve(cluster="firm", **PAIRS),
        lambda: sieve(cluster="firm", **PAIRS | {"bootstrap": "multiplier"}),
    ),
    (
        "or absorb the categorical controls",
        "moments.fixed_effects.effects",
        "The effects",
        700,
        lambda: line("y ~ C(year) + [x ~ w] | firm"),
        lambda: line(f"{PLAIN} | firm + year"),
    ),
]


def limited(phrase, module, what, most, provoke, follow):
    case(phrase, lambda tools: (tools.limit(module, what, most), provoke()), lambda: follow())


for limit in LIMITS:
    limited(*limit)

SHAPED = {"model": TWO, "shape": "increasing"}


def shape_on_a_tensor(tools):
    def refuse(entries, what, advice):
        fits_in_memory(entries, what, advice, 0 if "combine" in advice else 1 << 25)

    tools.patch.setattr("fastiv.solvers.shape_restrictions.fits_in_memory", refuse)
    smooth(**SHAPED)


case("Use combine='additive'.", shape_on_a_tensor, lambda: smooth(combine="additive", **SHAPED))

# Covariances
NOISE = "y ~ [x ~ z]"


def robust_set():
    with pytest.warns(fi.FastIVWarning, match="weak"):
        assert len(line(NOISE).anderson_rubin())


case("anderson_rubin() holds", lambda: smooth(NOISE), robust_set)
RARE = DATA.assign(policy=1 * ((DATA.firm < 2) & (DATA.year > 2004)))
case(
    "hold nearly all the variation",
    lambda: smooth("y ~ policy + [x ~ w]", RARE, cluster="firm"),
    lambda: line("y ~ policy + [x ~ w]", RARE, cluster="firm", cov="jackknife"),
)
case(
    "cov='jackknife' under each way",
    lambda: line(cluster=["state", "year"]),
    lambda: [line(cluster=way, cov="jackknife") for way in ("state", "year")],
)
LARGE = table(60_000).assign(group=np.arange(60_000) % 30)
case(
    "That is too much",
    lambda: line(f"{PLAIN} | firm", LARGE, cluster="group", cov="jackknife"),
    lambda: line(f"{PLAIN} | firm", LARGE, cluster="firm", cov="jackknife"),
    lambda: line(f"{PLAIN} | firm", LARGE, cluster="group", cov="robust"),
)
STEEP = DATA.assign(c=DATA.c + 1e6 * np.sin(DATA.year))
JACKKNIFE = {"model": "y ~ c + [x ~ w] | year", "cluster": "firm", "cov": "jackknife"}
case(
    "too few digits for this covariance",
    lambda: line(data=STEEP, **JACKKNIFE),
    lambda: line(
        data=STEEP.assign(c=STEEP.c - STEEP.groupby("year").c.transform("mean")), **JACKKNIFE
    ),
    lambda: line(data=STEEP, **JACKKNIFE | {"cov": "robust"}),
)
EXACT = DATA.assign(x=DATA.w, y=DATA.w2)
case(
    "LIML has no finite solution",
    lambda: line("y ~ [x ~ w + w2]", EXACT, method="liml"),
    lambda: line("y ~ [x ~ w + w2]", EXACT, method="2sls"),
)
case(
    "GMM needs a regular covariance",
    lambda: line("y ~ [x ~ w + w2 + z]", method="gmm", cluster="big"),
    lambda: line("y ~ [x ~ w + w2 + z]", method="2sls", cluster="big"),
)
MULTIPLIER = PAIRS | {"bootstrap": "multiplier"}
case(
    "resamples one way of clustering",
    lambda: sieve(cluster=["firm", "year"], **PAIRS),
    lambda: sieve(cluster=["firm", "year"], **MULTIPLIER),
)
case(
    "goes with absorbed effects only when",
    lambda: sieve(f"{PLAIN} | firm + year", **PAIRS),
    lambda: sieve("y ~ C(year) + [x ~ w] | firm", cluster="firm", **PAIRS),
    lambda: sieve(f"{PLAIN} | firm + year", **MULTIPLIER),
)
TRAIT = "y ~ [x + big ~ w + big] | firm"
case(
    "cannot resample a model",
    lambda: sieve(TRAIT, cluster="firm", bootstrap="pairs"),
    lambda: sieve(TRAIT, cluster="firm", bootstrap="multiplier"),
)
LONE = pd.DataFrame({"y": np.sin(np.arange(60.0)), "x": np.arange(60) % 40})
LEVELS = {"model": "y ~ [C(x) ~ C(x)]", "data": LONE, "draws": 20, "rng": 0}
case(
    "Every resample is singular",
    lambda: sieve(bootstrap="pairs", **LEVELS),
    lambda: sieve(bootstrap="multiplier", **LEVELS),
)

# Another estimator, or other options
case(
    "too few to determine a curve",
    lambda: kernel(BINARY),
    lambda: (line(BINARY), bounds(BINARY)),
)
MIXED = DATA.assign(x2=DATA.x2 + 2 * DATA.w, y=DATA.y + DATA.x)
SEPARATE = {"model": TWO, "data": MIXED, "linear": "x2", "method": "separate"}
case(
    "separate estimate differs",
    lambda: partial_line(**SEPARATE),
    lambda: partial_line(**SEPARATE | {"method": "general"}),
)
case(
    "give curve_alpha alone",
    lambda: partial_line(alpha=0.1, curve_alpha=0.1, **SEPARATE),
    lambda: partial_line(curve_alpha=0.1, **SEPARATE),
)
MANY = DATA.assign(judge=np.arange(600) // 3)
case(
    "Group the values, or use smooth_iv",
    lambda: discrete("y ~ [d ~ C(judge)]", MANY),
    lambda: smooth("y ~ [d ~ judge]", MANY),
)
case(
    "so it is exogenous; use",
    lambda: control(data=DATA.assign(w=DATA.x)),
    lambda said: smooth("y ~ " + quoted(said, r"smooth_iv with '(.*)'")),
)
SKEWED = DATA.assign(x=np.exp(DATA.x))
case(
    "as by its logarithm",
    lambda: control(data=SKEWED),
    lambda: (control("y ~ [log(x) ~ w]", SKEWED), smooth(data=SKEWED)),
)
case(
    "Leave confounding out",
    lambda: control(confounding="generic"),
    lambda: (control(), smooth(confounding="generic")),
)
case(
    "needs a numeric endogenous",
    lambda: control("y ~ [C(k) ~ kw]"),
    lambda: sieve("y ~ [C(k) ~ kw]"),
)
case(
    "Use smooth_iv or discrete_iv",
    lambda: control(COUNTS),
    lambda: (smooth(COUNTS), discrete(COUNTS)),
)
LOCAL = {
    "model": "y ~ z + [x ~ w]",
    "data": DATA.eval("z = z + 6 * (z > 0)"),
    "given": "z",
    "at": 3,
    "kernel": "epanechnikov",
}
case(
    "or widen the bandwidth",
    lambda: fi.local_sieve_iv(bandwidth=0.5, **LOCAL),
    lambda: fi.local_sieve_iv(bandwidth=5.0, **LOCAL),
    lambda: fi.local_sieve_iv(bandwidth=0.5, **LOCAL | {"at": -0.5}),
)
case(
    "Try a larger bandwidth",
    lambda: quantile(bandwidth=1e-4, basis=fi.BSpline(3, 3)),
    lambda: quantile(bandwidth=0.3, basis=fi.BSpline(3, 3)),
    lambda: quantile(basis=SMALL, penalty=1e-4),
)
SPELLS = table(3000).eval("length = exp(c + d)").eval("ended = length < 2")
SPELLS["spell"] = SPELLS.length.clip(upper=2)
DURATIONS = {"model": "spell ~ [d ~ offered]", "data": SPELLS, "event": "ended"}
case(
    "Give a lower hazard",
    lambda: fi.duration_iv(**DURATIONS),
    lambda: fi.duration_iv(hazard=0.2, **DURATIONS),
)
case(
    "For a regression, use smooth_iv",
    lambda: fi.reduced_form("y ~ [x ~ x]", DATA),
    lambda said: smooth(quoted(said, r"smooth_iv with '(.*)'")),
    lambda said: fi.reduced_form(quoted(said, r"as in '(.*?)'"), DATA),
)
case(
    "Give a dummy for each level but one",
    lambda: fi.reduced_form("y ~ [x ~ w]", DATA.assign(x=DATA.g)),
    lambda said: fi.reduced_form(
        f"y ~ [{quoted(said, r'such as (.*)[.]')} ~ w]", DATA.assign(x=DATA.g)
    ),
)
case(
    "write I(a * b)",
    lambda: smooth("y ~ [year + year:firm ~ w + w:firm] | year + firm"),
    lambda: smooth("y ~ [I(year * firm) ~ w] | year + firm"),
)
ROUGH = fi.simulate.trial(10_000, curve="line", setting="rough-confounding", rng=0)
case(
    "The regression shows bends",
    lambda: smooth(ROUGH.formula, ROUGH.data),
    lambda: smooth(ROUGH.formula, ROUGH.data, confounding="any"),
)
case(
    "which way g runs, give shape",
    lambda: smooth(data=DATA.eval("y = y - sin(x) + x.clip(0)", engine="python"), rng=0),
    lambda: smooth(shape="increasing"),
)

# Tests and bounds
SPARSE = {"model": "y ~ c + z + [x ~ w]", "data": DATA}
case(
    "Most rows have no neighbour",
    lambda: fi.exogeneity_test(bandwidth=0.001, **SPARSE),
    lambda: fi.exogeneity_test(bandwidth=0.2, **SPARSE),
)


def by_level(x, z, theta):
    return theta[x.astype(int)]


case(
    "for categories, give null and start",
    lambda: parametric("y ~ [C(k) ~ w]"),
    lambda: parametric("y ~ [C(k) ~ w]", null=by_level, start=[0, 1, 2]),
)
case(
    "Give either degree",
    lambda: parametric(null=by_level),
    lambda: (parametric(degree=2), parametric("y ~ [k ~ w]", null=by_level, start=[0, 1, 2])),
)


def sine(x, z, theta):
    return theta[0] * np.sin(theta[1] * x)


case(
    "Try another start",
    lambda: parametric(null=sine, start=[0, 1]),
    lambda: parametric(null=sine, start=[1, 1]),
)
MOVED = DATA.assign(k=DATA.kw + (DATA.c > 0) + (DATA.z > 1))
case(
    "use contrast for that",
    lambda: fi.chesher_bounds("y ~ [k ~ kw]", MOVED),
    lambda: fi.chesher_bounds("y ~ [k ~ kw]", MOVED, contrast=(2, 3)),
)
case(
    "Give a level for confidence limits",
    lambda: bounds(value_range=(-3, 3), basis=SMALL),
    lambda: bounds(value_range=(-3, 3), basis=SMALL, level=0.9),
)
case(
    "Some bounds are infinite",
    lambda: bounds(BINARY),
    lambda: bounds(BINARY, value_range=(-3, 3)),
    lambda: bounds(BINARY, curvature=1, shape="increasing"),
)


def stopped_solver(tools):
    """No program is known that HiGHS fails on, so it is made to stop short."""
    import highspy

    stopped = highspy.HighsModelStatus.kIterationLimit
    with tools.patch.context() as patch:
        patch.setattr(highspy.Highs, "getModelStatus", lambda self: stopped)
        bounds()


case(
    "A linear program ended",
    stopped_solver,
    lambda said: bounds(**suggested(said)),
    lambda: bounds(value_range=(-3, 3), curvature=2),
)
case(
    "An instrument goes in a bracket, not after",
    lambda: line("y ~ x | w"),
    lambda said: line(quoted(said, r"bar: '(.*)'")),
)
WILD = {"cluster": "firm", "cov": "wild", "draws": 99}
case("draws is for the wild bootstrap", lambda: line(draws=99), lambda: line(**WILD))
case(
    "Use fewer draws, or with so many clusters",
    lambda: line(data=LARGE, **WILD | {"draws": 100_000}),
    lambda: line(data=LARGE, **WILD).tidy(),
    lambda: line(data=LARGE, cluster="firm", cov="robust"),
)
WIDE_WILD = {"model": "y ~ [x ~ C(firm)]", "cluster": "year", "cov": "wild"}
case(
    "Use at most draws",
    lambda: line(**WIDE_WILD, draws=1_000_000),
    lambda said: line(**WIDE_WILD, draws=int(quoted(said, r"draws=(\d+)"))),
)
CROSSED = LARGE.assign(judge=np.random.default_rng(0).integers(7000, size=len(LARGE)))
case(
    "Leaving out rows needs their leverages",
    lambda: line("y ~ [x ~ w + C(judge)] | firm", CROSSED, method="ujive"),
    lambda: line("y ~ [x ~ w + C(judge)] | group", CROSSED, method="ujive"),
    lambda: line("y ~ [x ~ w + C(judge)] | firm", CROSSED, method="fuller"),
)
