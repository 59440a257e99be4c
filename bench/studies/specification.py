"""Size and power of the specification tests, at the 5% level."""

import numpy as np

import fastiv as fi

from .running import dependent, header, row

TESTS = ("parametric_test", "no_effect_test", "exogeneity_test", "validity_test")


def rejects(name, n, kind, departure, seed):
    """The null holds when `departure` is zero. Only the test of no effect has an exogenous z."""
    endogeneity = 0.6 * departure if name == "exogeneity_test" else 0.5
    data = dependent(n, kind, seed, endogeneity)
    signal = {
        "parametric_test": data.x + 0.5 * departure * np.sin(4 * data.x),
        "no_effect_test": np.sin(4 * data.z) + 0.6 * departure * data.x,
        "exogeneity_test": np.sin(4 * data.x),
        "validity_test": np.sin(4 * data.x) + 0.4 * departure * np.sin(20 * data.w),
    }[name]
    formula = "y ~ z + [x ~ w]" if name == "no_effect_test" else "y ~ [x ~ w]"
    cluster = "group" if kind == "clustered" else None
    return getattr(fi, name)(formula, data.assign(y=signal + data.u), cluster=cluster).pvalue < 0.05


def size(run):
    header("n", "Errors", *TESTS)
    for n in (500, 5000):
        for kind in ("independent", "heteroscedastic", "clustered"):
            row(f"{n:,}", kind, *(run(2000, rejects, name, n, kind, 0.0).mean() for name in TESTS))


def power(run):
    header("Departure", *TESTS)
    for departure in (0.2, 0.4, 0.7, 1.0):
        row(
            f"{departure:g}",
            *(run(200, rejects, name, 500, "independent", departure).mean() for name in TESTS),
        )
