"""The post-fit diagnostics, which every function runs."""

import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import fastiv as fi
from tests.catalogue import ALL, CURVES, base, numbers, run

pytestmark = pytest.mark.filterwarnings("ignore:Some bounds rest on")
FUNCTIONS = {
    name: inspect.signature(getattr(fi, name)).parameters
    for name in fi.__all__
    if inspect.isfunction(getattr(fi, name))
}
# These have no instruments, or refuse ones that barely move x.
NEVER_WEAK = ("manski_pepper_bounds", "chesher_bounds")


def test_the_catalogue_has_every_function_that_takes_a_model():
    assert {name for name, options in FUNCTIONS.items() if "model" in options} == set(ALL)


@pytest.mark.parametrize("name", [name for name in FUNCTIONS if "cluster" in FUNCTIONS[name]])
@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_too_few_clusters(name):
    def fit(count):
        labels = np.arange(200) % count
        if name == "functional_iv":
            return fi.functional_iv(**fi.simulate.functional(200, rng=0).data, cluster=labels)
        return run(name, base(name).assign(g=labels), cluster="g")

    with pytest.warns(fi.FastIVWarning, match="There are 2 clusters"):
        result = fit(2)
    assert "There are 2 clusters" in result.summary()
    assert np.isfinite(numbers(result)).all() and getattr(result, "statistic", 0) >= 0
    assert "There are" not in fit(100).summary()


@pytest.mark.filterwarnings("ignore:.*did not converge", "ignore:The instruments hardly move")
@pytest.mark.parametrize("name", [name for name in ALL if name not in NEVER_WEAK])
def test_weak_instruments(name):
    data = base(name, 1000)
    noise = np.random.default_rng(1).permutation(data.w)
    with pytest.warns(fi.FastIVWarning, match="instruments are weak for x"):
        fit = run(name, data.assign(w=noise))
    assert "instruments are weak for x" in fit.summary()
    assert "weak" not in run(name, data).summary()


@pytest.mark.parametrize("name", ["kernel_iv", "parametric_test", "single_index_iv"])
def test_the_measured_first_stage_is_the_f_test_of_a_cubic(name):
    data = base(name).eval("x = x + 2 * c")
    powers = np.vander(data.w, 4, increasing=True)
    restricted, full = (
        np.linalg.lstsq(np.column_stack([data.c, powers[:, :k]]), data.x, rcond=None)[1][0]
        for k in (1, 4)
    )
    expected = (restricted - full) / 3 / full * (len(data) - 5)
    assert f"{expected:.1f} (x); classical" in run(name, data, "y ~ c + [x ~ w]").summary()


def test_no_summary_bypasses_the_post_fit_diagnostics():
    sources = Path(fi.__file__).parent.rglob("*.py")
    writers = [p.name for p in sources if re.search(r"\bAbout\(", p.read_text(encoding="utf-8"))]
    assert writers == ["reporting.py"]


@pytest.mark.parametrize("name", [name for name in CURVES if name != "transformation_iv"])
def test_every_curve_on_the_outcomes_scale_is_held_against_its_range(name, monkeypatch):
    assert "far outside" not in run(name, base(name)).summary()
    monkeypatch.setattr("fastiv.diagnostics.implausible_curves.FAR", np.array([-0.45, 2.0]))
    with pytest.warns(fi.FastIVWarning, match="far outside the range of y"):
        run(name, base(name))


def test_a_wild_curve_counts_only_where_there_are_data():
    data = base("", 400)
    square = {
        "basis": fi.BSpline(3, 12, "quantile"),
        "instrument_basis": fi.BSpline(3, 12, "quantile"),
    }
    with pytest.warns(fi.FastIVWarning, match="far outside"):
        fi.sieve_iv("y ~ [x ~ w]", data, **square)
    data.loc[0, ["x", "y"]] = 60, 0
    gap = fi.sieve_iv("y ~ [x ~ x]", data, basis=fi.Legendre(5))
    assert np.abs(gap.band().estimate).max() > 100 and "far outside" not in gap.summary()
