"""The papers' figures on real data, beside ours."""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import fastiv as fi

from .running import header, row

ENGEL = "food ~ [logexp ~ logwages]"
CLASSES = "avg_verbal ~ pct_disadvantaged + [class_size ~ maimonides]"
YOGO = "dc ~ [rrf ~ z1 + z2 + z3 + z4]"


def _with_error(fit, name):
    return f"{fit.params[name]:.3f} ({fit.std_errors[name]:.3f})"


def _pvalues(test, formula, data, **options):
    """At the default bandwidth, and the range over given ones."""
    found = [
        test(formula, data, bandwidth=h, **options).pvalue for h in (None, 0.05, 0.1, 0.2, 0.4)
    ]
    return f"p = {found[0]:.3f} ({min(found[1:]):.3f} to {max(found[1:]):.3f})"


def _engel(data):
    basis = fi.BSpline(3, 1, transform="normal")
    fit = fi.sieve_iv(ENGEL, data, basis=basis, instrument_basis=basis)
    row(
        "Engel curve, from end to end",
        "a falling curve, as a plot",
        "{:.3f} to {:.3f}".format(*fit.band().estimate.iloc[[0, -1]]),
    )
    row(
        "Its largest second derivative (Deaner)",
        "0.5",
        f"{fit.band(deriv=2).estimate.abs().max():.2f}",
    )
    for degree, name in enumerate(("constant", "linear", "quadratic", "cubic")):
        row(
            f"Engel curve is {name}",
            "rejected" * (degree > 1),
            _pvalues(fi.parametric_test, ENGEL, data, degree=degree),
        )


def _classes(data):
    row(
        "Class size, 2SLS",
        "−0.110 (0.040)",
        _with_error(fi.linear_iv(CLASSES, data, cluster="school_id"), "class_size"),
    )
    options = {"given": "pct_disadvantaged", "at": 1.5, "bandwidth": 1.5, "basis": fi.Legendre(3)}
    slope = fi.local_sieve_iv(CLASSES, data, cluster="school_id", **options).average_derivative(
        data
    )
    row(
        "Class size, average derivative",
        "0.064 (0.14)",
        f"{slope.estimate:.3f} ({slope.std_error:.3f})",
    )
    row(
        "Class size enters linearly",
        "rejected",
        _pvalues(fi.parametric_test, CLASSES, data, cluster="school_id"),
    )
    row(
        "Class size has no effect",
        "p above 0.10",
        _pvalues(fi.no_effect_test, CLASSES, data, cluster="school_id"),
    )


def _card(data):
    for years, published in (
        (11, "0.136, 0.228"),
        (12, "0.456, 0.578"),
        (15, "0.707, 0.775"),
        (16, "0.866, 0.915"),
    ):
        shares = fi.linear_iv(f"I(1.0 * (educ <= {years})) ~ 0 + C(nearc4)", data).params
        row(
            f"Table I, at most {years} years: near a college, not",
            published,
            "{1:.3f}, {0:.3f}".format(*shares),
        )
    for years, published in (
        ((6, 7), "0.38, 0.44"),
        ((8, 10), "0.40, 0.47"),
        ((11, 23), "0.52, 0.62"),
    ):
        found = fi.manski_pepper_bounds(
            "lwage ~ educ", data[data.exper.between(*years)], contrast=(12, 16)
        ).table
        row(
            "Table II, experience {} to {}: bound, limit".format(*years),
            published,
            f"{found.upper[0]:.3f}, {found.limit_upper[0]:.3f}",
        )


def _yogo(data):
    row("Table 6, OLS", "0.161 (0.054)", _with_error(fi.linear_iv("dc ~ rrf", data), "rrf"))
    pvalue = fi.hausman_test(YOGO, data, against="2sls").pvalue
    row(
        "Table 6, 2SLS",
        "0.060 (0.095), p = 0.154",
        f"{_with_error(fi.linear_iv(YOGO, data), 'rrf')}, p = {pvalue:.3f}",
    )
    for segments, published in (
        (1, "0.151 (0.092), p = 0.897"),
        (2, "0.160 (0.099), p = 0.995"),
        (3, "0.162 (0.101), p = 0.984"),
    ):
        options = {"instrument_basis": fi.BSpline(3, segments, "quantile")}
        fit, test = fi.oliva(YOGO, data, **options), fi.hausman_test(YOGO, data, **options)
        name = (
            f"Table 6, TSIV with {9 + 3 * segments} instrument functions (ours: {8 + 4 * segments})"
        )
        row(name, published, f"{_with_error(fit, 'rrf')}, p = {test.pvalue:.3f}")


def figures(run):
    if "FASTIV_DATA" not in os.environ:
        return print("Skipped: FASTIV_DATA does not name the folder of real data.")
    warnings.filterwarnings("ignore", "The instruments are weak")  # as they are in Table 6
    header("Figure", "Published", "fastiv")
    for report, name in (
        (_engel, "engel95"),
        (_classes, "angrist_lavy_grade4"),
        (_card, "card"),
        (_yogo, "yogo_usa"),
    ):
        report(pd.read_csv(Path(os.environ["FASTIV_DATA"], f"{name}.csv")))
    found = fi.ill_posedness(
        "y ~ [x ~ w]", fi.simulate.horowitz(10**6, rng=0).data, basis=fi.Cosine(4)
    )
    row(
        "Example 3.1, singular values (n = 1 million)",
        "1, 0.447, 0.112, 0.050",
        ", ".join(np.char.mod("%.3f", found.singular_values)),
    )
