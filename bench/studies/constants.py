"""What each constant of `fastiv.quasi_bayes.specification` does, when it is halved and doubled.

Each is tried on a family of problems in which it acts, with the same samples for every value.
"""

from functools import partial
from itertools import product
from unittest import mock

import numpy as np
from scipy.special import ndtri

import fastiv as fi
from fastiv.quasi_bayes import specification
from tests import hard as designs
from tests import roy

from . import clusters, hard, other_data, random_problems, treatment, trials
from .running import covers, generator, header, rmse, row

MODEL = "y ~ [x ~ w]"
ANY = {"confounding": "any"}


def _in_turn(choices, seed):
    choices = list(choices)
    return choices[seed % len(choices)]


# A family takes a seed, and returns a band and the true values at its points.


def curves(sizes, setting, seed):
    curve, n, strength = _in_turn(product(trials.POINTS, sizes, (0.5, 0.8)), seed)
    design, points, options = trials.simulated(curve, n, strength, setting, seed)
    fit = fi.smooth_iv(design.formula, design.data, rng=seed, **options, **ANY)
    return fit.band(points), design.truth(points)


def _band(case, seed):
    fit = case._replace(options=(*case.options, *ANY.items())).fit(seed)
    return fit.band(case.points), case.truth


def regression(seed):
    curve = _in_turn(trials.POINTS, seed)
    return _band(other_data.regression(curve, 10_000, np.random.default_rng(seed)), seed)


def odd_regressor(name, seed):
    return _band(other_data.one_regressor(name, 3000, np.random.default_rng(seed)), seed)


def rare_outcome(seed):
    return _band(other_data.rare_outcome(2000, np.random.default_rng(seed)), seed)


def cluster_instruments(seed):
    g, shape = _in_turn(product((np.sin, np.positive), ((50, 4), (100, 2), (20, 1))), seed)
    model, data = clusters.between_clusters(g, *shape, np.random.default_rng(seed))
    points = 1.4 * trials.CENTRAL
    return fi.smooth_iv(model, data, cluster="g", rng=seed, **ANY).band(points), g(points)


def surfaces(sizes, seed):
    name, n = _in_turn(product(other_data.SURFACES, sizes), seed)
    return _band(other_data.surface(name, n, generator(name, n, seed)), seed)


def _hard_data(seed, n=1000):
    setting = designs.Setting(_in_turn(("normal", "skewed"), seed), 2)
    return designs.draw(setting, seed, n=n)


def local(seed):
    data = _hard_data(seed, 2000)
    data["y"] = hard.curve(data.x) + 2 * data.z + (data.z - 0.5) * data.x / 2 + data.u
    fit = fi.local_sieve_iv("y ~ z + [x ~ w]", data, given="z", at=0.5, rng=seed, **ANY)
    points = designs.central(data.x[np.abs(data.z - 0.5) < fit.bandwidth])
    return fit.band(points), hard.curve(points) + 1


def quantiles(seed):
    data, level = _hard_data(seed), _in_turn((0.1, 0.5, 0.9), seed)
    data["y"] = hard.curve(data.x) + np.expm1(data.u)
    points = designs.central(data.x)
    fit = fi.quantile_iv(MODEL, data, quantile=level, rng=seed, **ANY)
    return fit.band(points), hard.curve(points) + np.expm1(ndtri(level) / 2)


def single_index(seed):
    data = _hard_data(seed)
    index = data.x - data.x2 / 2
    data["y"] = hard.curve(index) + data.u
    points = designs.central(index)
    fit = fi.single_index_iv("y ~ [x + x2 ~ w + w2]", data, rng=seed, **ANY)
    return fit.band(points), hard.curve(points)


def random_problem(seed):
    problem = fi.simulate.random_problem(rng=seed)
    points = random_problems.central_points(problem.data.x)
    fit = fi.smooth_iv(problem.formula, problem.data, rng=seed, **problem.options)
    return fit.band(points), problem.truth(points)


# By name: the family, its replications, and the constants that are tried on it.
FAMILIES = {
    "random problems": (
        random_problem,
        600,
        "OWN_POSTERIOR_WEIGHT DIFFERENCE_SHARE BORROWED_BIAS_MULTIPLIER CEILING_STEEPNESS "
        "CHANCE_DEVIATIONS "
        "FULLY_SHOWN_PROBABILITY SHOWN_POWER SLIGHT_CONFOUNDING USUAL_CONFOUNDING SMOOTHNESS "
        "MOST_AMPLITUDE_RATIO MOST_BEND_SIZE LIKELIEST_BEND_SIZE BEND_SIZE_RISE BEND_SIZE_FALL "
        "SHAPE_COUNT NEGLIGIBLE_WEIGHT SPARE_MOMENTS_USED KINK_SHARE END_KINK_REACH",
    ),
    "curves": (
        partial(curves, (1000, 10_000), None),
        560,
        "TAIL_KNOTS ROWS_BEYOND_KNOT CENTRAL_KNOTS INSTRUMENT_SEGMENT_POWER "
        "MOST_INSTRUMENT_SEGMENTS FUNCTIONS_PER_MU LEAST_AMPLITUDE MOST_AMPLITUDE AMPLITUDE_COUNT "
        "TYPICAL_AMPLITUDE LINEAR_WEIGHT LENGTH_SCALES PARABOLA_SHARE PILOT_ROUNDS",
    ),
    "small samples": (partial(curves, (100,), None), 560, "ROWS_PER_KNOT UNITS_PER_INSTRUMENT"),
    "weak instruments": (partial(curves, (1000,), "weak"), 560, "SPARE_FUNCTIONS FUNCTIONS_PER_MU"),
    "regression": (
        regression,
        280,
        "REGRESSION_KNOT_FACTOR MOST_REGRESSION_KNOTS REGRESSION_BIAS_MULTIPLIER",
    ),
    "a gap": (partial(odd_regressor, "A gap in x"), 300, "GAP_PIECES_PER_RANGE MOST_GAP_PIECES"),
    "Cauchy x": (partial(odd_regressor, "Cauchy x"), 300, "FAR_TAIL"),
    "a rare outcome": (rare_outcome, 400, "DF_PER_MOMENT"),
    "cluster instruments": (
        cluster_instruments,
        600,
        "DESIGN_EFFECT_CAP BETWEEN_CLUSTER_BIAS_MULTIPLIER UNITS_PER_INSTRUMENT DF_PER_MOMENT",
    ),
    "surfaces": (
        partial(surfaces, (200, 2000)),
        120,
        "INTERACTION_BUDGET ROWS_PER_INTERACTION ROWS_PER_INSTRUMENT_PAIR "
        "MOST_INTERACTION_SEGMENTS SWEEPS STARTING_AMPLITUDE",
    ),
    "local fits": (local, 300, "LOCAL_BIAS_MULTIPLIER"),
    "quantiles": (
        quantiles,
        300,
        "TAIL_BIAS_MULTIPLIER QUANTILE_BANDWIDTH_FACTOR JACOBIAN_WIDENING JACOBIAN_SHIFT "
        "LEAST_DENSITY BANDWIDTH_ROUNDS QUANTILE_STEPS QUANTILE_REGROWTH QUANTILE_ROUGH_STEP "
        "QUANTILE_SMALL_STEP WINSOR_DISTANCE",
    ),
    "single index": (single_index, 120, "INDEX_STEPS INDEX_SMALL_STEP INDEX_SHORTEST_LENGTH"),
    "Roy models": (
        partial(treatment.band_of, roy.random_model),
        240,
        "EFFECT_SLOPE RESPONSE_CEILING RESPONSE_LINEAR_WEIGHT RESPONSE_MOMENTS "
        "LEAST_VARIANCE_SHARE MOST_PROPENSITY_BENDS MU_PER_BEND",
    ),
    "misfitted controls": (
        partial(treatment.band_of, partial(roy.random_model, misfit=0.3)),
        240,
        "CONTROL_BENDS",
    ),
}
# For a constant that cannot be halved and doubled.
OTHER_VALUES = {
    "INSTRUMENT_SEGMENT_POWER": (0.2, 0.4),
    "PARABOLA_SHARE": (0.35, 1.0),
    "QUANTILE_REGROWTH": (1.0, 2.0),
}


def alternatives(name):
    value = getattr(specification, name)
    if name in OTHER_VALUES:
        return OTHER_VALUES[name]
    if isinstance(value, tuple):
        return [tuple(factor * entry for entry in value) for factor in (0.5, 2)]
    return (value // 2 if isinstance(value, int) else value / 2), 2 * value


def judge(family, changed, seed):
    """Whether the uniform band covers, its width, and the root mean squared error."""
    with mock.patch.dict(vars(specification), changed):
        band, truth = family(seed)
    return covers(band, truth).all(), np.mean(band.upper - band.lower), rmse(band.estimate, truth)


def sensitivity(run):
    """A cell has the coverage, and then the width and the error over those as specified."""
    header("Problems", "Constant", "Coverage as specified", "Smaller", "Larger")
    for label, (family, replications, names) in FAMILIES.items():
        usual = run(replications, judge, family, {})
        for name in names.split():
            cells = []
            for value in alternatives(name):
                found = run(replications, judge, family, {name: value})
                width, error = np.exp(np.log(found[:, 1:] / usual[:, 1:]).mean(axis=0))
                cells.append(f"{found[:, 0].mean():.3f}, {width:.2f}, {error:.2f}")
            row(label, name, usual[:, 0].mean(), *cells)
