"""Random problems are what they say: valid instruments, a known curve, and the kinds asked for."""

import numpy as np
import pandas as pd
import pytest

import fastiv as fi
from fastiv.simulate._random_problems import CONFOUNDING, INSTRUMENTS, REGRESSORS, SAMPLING

KINDS = [
    *({"confounding": kind} for kind in CONFOUNDING),
    *({"regressor": kind, "confounding": "hiding"} for kind in REGRESSORS),
    *({"instrument": kind} for kind in INSTRUMENTS),
    *({"sampling": kind} for kind in SAMPLING),
]


@pytest.mark.parametrize(("seed", "kinds"), list(enumerate(KINDS)))
def test_the_error_is_unrelated_to_the_instruments(seed, kinds):
    problem = fi.simulate.random_problem(30_000, rng=seed, **kinds)
    assert kinds.items() <= problem.traits.items()
    data = problem.data.assign(u=problem.data.y - problem.truth(problem.data.x))
    index = data.filter(regex=r"^w\d?$").sum(axis=1)
    data["cell"] = index if index.nunique() < 10 else pd.qcut(index, 6, labels=False)
    before, _, after = problem.formula.removeprefix("y").partition("[")
    fit = fi.linear_iv(f"u{before}C(cell){after.partition(']')[2]}", data, **problem.options)
    assert (fit.params / fit.std_errors).filter(like="cell").abs().max() < 4


def test_hiding_confounding_flattens_the_regression():
    problem = fi.simulate.random_problem(
        50_000, curve="line", confounding="hiding", regressor="plain", sampling="independent", rng=1
    )
    slopes = fi.smooth_iv(problem.formula, problem.data).comparison.loc["x"]
    assert slopes["2sls"] == pytest.approx(np.diff(problem.truth([0, 1]))[0], abs=0.05)
    assert slopes["ols"] / slopes["2sls"] < 0.95


def test_a_seed_fixes_the_problem_and_seeds_differ():
    first, again, other = (fi.simulate.random_problem(rng=seed) for seed in (5, 5, 6))
    assert first.data.equals(again.data) and first.traits == again.traits != other.traits
    with pytest.raises(fi.FastIVError, match="curve"):
        fi.simulate.random_problem(curve="spiral")
