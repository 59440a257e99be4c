"""Coverage of the series estimators' 95% bands."""

import numpy as np

import fastiv as fi

from .running import covers, dependent, header, row

POINTS = np.linspace(0.02, 0.98, 50)
CUBIC = np.polynomial.Polynomial([0, 3, -6, 4])
SMALL = {"basis": fi.BSpline(segments=1), "instrument_basis": fi.BSpline(segments=3)}


def _sieve(kind, seed):
    data = dependent(2000, kind, seed).eval("y = 3 * x - 6 * x**2 + 4 * x**3 + u")
    options = {"clustered": {"cluster": "group"}, "serial": {"lags": 8}}.get(kind, {})
    found = []
    for bootstrap in ("multiplier", "pairs"):
        fit = fi.sieve_iv(
            "y ~ [x ~ w]", data, bootstrap=bootstrap, draws=499, rng=seed, **SMALL, **options
        )
        found += [covers(fit.band(POINTS, deriv=k), CUBIC.deriv(k)(POINTS)).all() for k in (0, 1)]
    low, high = fit.average_derivative(data).conf_int()
    return [*found, low <= CUBIC(1) - CUBIC(0) <= high]


def sieve(run):
    header("Data", "Multiplier: g", "Multiplier: g′", "Pairs: g", "Pairs: g′", "Average derivative")
    for kind in ("independent", "clustered", "serial"):
        row(kind, *run(1000, _sieve, kind).mean(axis=0))
