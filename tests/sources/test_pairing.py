"""Rows are paired by position, so pandas' row labels must not say otherwise."""

import numpy as np
import pandas as pd
import pytest

import fastiv as fi
from tests.dense import close, same_fit
from tests.storage import base

DATA = base(300).assign(pop=lambda d: 1 + d.index % 3, town=lambda d: d.index % 60)
PARTS = {
    "y": DATA.y,
    "endog": DATA.x,
    "instruments": DATA.w,
    "exog": DATA[["c", "z"]],
    "weights": DATA["pop"],
    "cluster": DATA.town,
}


@pytest.mark.parametrize("name", PARTS)
def test_the_same_labels_in_another_order_are_refused(name):
    with pytest.raises(fi.FastIVError, match=f"{name} .*different orders"):
        fi.linear_iv(fi.Arrays(**{**PARTS, name: PARTS[name][::-1]}))


@pytest.mark.parametrize("name", PARTS)
def test_other_labels_are_warned_of(name):
    with pytest.warns(fi.FastIVWarning, match="different row labels"):
        fit = fi.linear_iv(fi.Arrays(**{**PARTS, name: PARTS[name].set_axis(range(1, 301))}))
    same_fit(fit, fi.linear_iv(fi.Arrays(**PARTS)))


def test_labels_that_agree_may_repeat_and_arrays_have_none():
    data = DATA.sort_values("y").set_index("g")
    fit = fi.linear_iv(fi.Arrays(data.y, data.x.to_numpy(), data.w))
    same_fit(fit, fi.linear_iv("y ~ [x ~ w]", DATA))


def test_a_dict_of_series_and_a_prediction_follow_the_same_rule():
    with pytest.raises(fi.FastIVError, match="different orders"):
        fi.linear_iv("y ~ [x ~ w]", {"y": DATA.y.sort_values(), "x": DATA.x, "w": DATA.w})
    fit = fi.sieve_iv(fi.Arrays(DATA.y, DATA.x, DATA.w, DATA.c), rng=0)
    with pytest.raises(fi.FastIVError, match="different orders"):
        fit.predict(fi.Arrays(None, DATA.x, None, DATA.c.sort_values()))


def test_a_prediction_s_columns_must_be_in_the_fit_s_order():
    fit = fi.sieve_iv(fi.Arrays(**PARTS), rng=0)
    with pytest.raises(fi.FastIVError, match=r"exog must be in the fit's order: \['c', 'z'\]"):
        fit.predict(fi.Arrays(None, DATA.x, None, DATA[["z", "c"]]))


@pytest.mark.parametrize("kind", ["category", str])
def test_arrays_say_when_they_take_labels_as_numbers(kind):
    with pytest.warns(fi.FastIVWarning, match="exog holds categories or text"):
        fit = fi.linear_iv(fi.Arrays(DATA.y, DATA.x, DATA.w, DATA[["pop"]].astype(kind)))
    same_fit(fit, fi.linear_iv("y ~ pop + [x ~ w]", DATA))


def test_row_labels_as_clusters_and_a_dict_of_dicts():
    expected, pairs = fi.linear_iv("y ~ [x ~ w]", DATA, cluster="town"), divmod(DATA.town, 7)
    clusters = pd.MultiIndex.from_arrays(pairs)
    same_fit(fi.linear_iv(fi.Arrays(DATA.y, DATA.x, DATA.w, cluster=clusters)), expected)
    same_fit(fi.linear_iv("y ~ [x ~ w]", DATA.to_dict(), cluster="town"), expected)


def test_a_functional_fit_s_residuals_pair_their_rows():
    data = fi.simulate.functional(300, points=11, rng=0).data
    fit, y, curves = fi.functional_iv(**data), pd.Series(data["y"]), pd.DataFrame(data["curves"])
    close(fit.residuals((y.to_frame(), curves)), np.asarray(y) - fit.predict(curves))
    for other, message in ((y.sort_values(), "different orders"), (y[:10], "one value for each")):
        with pytest.raises(fi.FastIVError, match=message):
            fit.residuals((other, curves))
