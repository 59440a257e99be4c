"""The hard designs are what they say: valid instruments, an endogenous x, a known curve."""

import numpy as np
import pandas as pd
import pytest

import fastiv as fi
from fastiv.simulate._trials import SETTINGS


@pytest.mark.parametrize("setting", [None, *SETTINGS])
def test_the_error_is_unrelated_to_the_instruments_but_not_to_x(setting):
    design = fi.simulate.trial(200_000, curve="log", setting=setting, rng=0)
    data = design.data.assign(u=design.data.y - design.truth(design.data.x))
    data["cell"] = pd.qcut(data.filter(regex="^w").sum(axis=1), 5, labels=False, duplicates="drop")
    data["part"] = pd.qcut(data.x, 12, labels=False)
    given = "c1 + c2 + c3 +" if setting == "controls" else ""
    cluster = "group" if "group" in data else None

    def largest_t(name):
        fit = fi.linear_iv(f"u ~ {given} C({name})", data, cluster=cluster)
        return (fit.params / fit.std_errors).filter(like=name).abs().max()

    assert largest_t("cell") < 3.5 < largest_t("part")


def test_a_planted_curve_replaces_the_outcome_alone(rich):
    rich.loc[3, "x"] = np.nan
    design = fi.simulate.planted(rich, "y ~ c + [x ~ w]", g=np.sin, cluster="group", rng=0)
    assert design.data.drop(columns="y").equals(rich.drop(columns="y"))
    error = design.data.y - np.sin((rich.x - rich.x.median()) / rich.x.std())
    assert error.std() == pytest.approx(0.5, abs=0.06) and error.isna().sum() == 1
    within = (error - error.groupby(rich.group).transform("mean")).pow(2).sum()
    assert within / (599 - rich.group.nunique()) == pytest.approx(0.64 / 4, rel=0.2)
    with pytest.raises(fi.FastIVError, match="plain columns"):
        fi.simulate.planted(rich, "y ~ [log(x) ~ w]")


def test_demand_by_hand():
    design = fi.simulate.demand(50_000, rng=0)
    assert design.truth(20, 5, 2) == pytest.approx(0)  # ψ(5) = −1
    error = design.data.y - design.truth(**design.data[["p", "t", "s"]])
    assert abs(error.corr(design.data.c)) < 0.02
    assert error.var() == pytest.approx(0.5**2 + 0.75**2, rel=0.03)
    assert set(design.data.s) == set(range(1, 8))
