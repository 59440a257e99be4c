"""Two ways of clustering, and so many clusters that their scores are summed in other ways."""

import numpy as np
import pytest

import fastiv as fi
from fastiv.moments import scores
from tests import dense
from tests.catalogue import ALL, base, numbers, run
from tests.dense import close
from tests.panels import panel
from tests.storage import STREAMS


def dense_two_way(data, first, second):
    regressors, instruments = (np.c_[np.ones(len(data)), data[name], data.c] for name in "xw")
    ways = data[first], data[second], data[first] * 10**6 + data[second]
    one, other, both = (
        dense.two_stage(data.y, regressors, instruments, data["pop"], way)[1] for way in ways
    )
    return one + other - both


@pytest.mark.parametrize("source", ["pandas", *STREAMS])
@pytest.mark.parametrize("ways", [["g", "h"], ["a", "g"], ["pair", "b"]])
def test_the_covariance_is_the_sum_less_the_intersection(source, store, ways):
    data = panel(n=3000).assign(pair=np.arange(3000) // 2)
    fit = fi.linear_iv("y ~ c + [x ~ w]", store(data), weights="pop", cluster=ways)
    close(fit.cov, dense_two_way(data, *ways))
    assert f"clustered by {ways[0]} (" in fit.summary()


@pytest.mark.parametrize("cluster", ["a", ["a", "g"]])
def test_clusters_too_many_to_hold_are_taken_in_turn(monkeypatch, cluster):
    data = panel()
    expected = fi.smooth_iv("y ~ [x ~ w] | t", data, cluster=cluster, rng=0)
    monkeypatch.setattr(scores, "MOST_HELD", 10)
    close(
        numbers(fi.smooth_iv("y ~ [x ~ w] | t", data, cluster=cluster, rng=0)),
        numbers(expected),
        1e-7,
    )


@pytest.mark.filterwarnings("ignore:Some bounds rest on")
@pytest.mark.parametrize("name", ALL)
def test_a_way_within_the_other_adds_nothing(name):
    data = base(name, 300).assign(g=np.arange(300) % 75, pair=np.arange(300) % 150)
    one, two, swapped = (run(name, data, cluster=c) for c in ("g", ["g", "pair"], ("pair", "g")))
    close(numbers(two), numbers(one), 1e-6), close(numbers(swapped), numbers(one), 1e-6)


@pytest.mark.filterwarnings("ignore:There are", "ignore:The instruments are weak")
def test_negative_eigenvalues_are_clipped_in_any_units():
    warned = 0
    for seed in range(10):
        data = panel(n=300, seed=seed).eval("g = g % 4").eval("h = h % 5")
        signed = dense_two_way(data, "g", "h")
        with pytest.warns(fi.FastIVWarning) as caught:
            fit, scaled = (
                fi.linear_iv("y ~ c + [x ~ w]", own, weights="pop", cluster=["g", "h"])
                for own in (data, data.eval("c = c * 1e4 + 7"))
            )
            fi.linear_iv("y ~ c + [x ~ w]", data.eval("g = g % 2"), cluster="g")
        warned += any("two-way variance" in str(warning.message) for warning in caught)
        assert np.linalg.eigvalsh([fit.cov, fit.cov - signed]).min() > -1e-12
        close(scaled.std_errors.x, fit.std_errors.x, 1e-6)
    assert warned


def test_refusals():
    for cluster in (["a", "b", "t"], [], 3, ["a", 3]):
        with pytest.raises(fi.FastIVError, match="cluster"):
            fi.linear_iv("y ~ x", panel(), cluster=cluster)
    with pytest.raises(fi.FastIVError, match="one way"):
        fi.sieve_iv("y ~ [x ~ w]", panel(), cluster=["g", "h"], bootstrap="pairs")
