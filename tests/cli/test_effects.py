"""The command line's effects are the functions' own."""

import json

import pandas as pd
import pytest

import fastiv as fi
from fastiv.cli import main
from tests.dense import close

FORMULA = "y ~ c + [x * kind ~ w * kind]"


@pytest.fixture
def run(rich, tmp_path, capsys, monkeypatch):
    """A function that runs a command in a scratch folder, and returns its JSON or its error."""
    monkeypatch.chdir(tmp_path)
    rich.to_csv("data.csv")

    def call(command, flags, formula=FORMULA, status=0):
        flags = flags.split() if isinstance(flags, str) else flags
        assert main([command, "data.csv", formula, "--json", *flags]) == status
        printed = capsys.readouterr()
        return printed.err if status else json.loads(printed.out)

    return call


@pytest.mark.parametrize("name", ["smooth_iv", "linear_iv"])
def test_effects_by_group(name, run, rich, tmp_path):
    flags = "--average-derivative --change x*0.9 --change c+1 --by pop"
    flags += " --plot groups.png --out groups.csv"
    found, fit = run(name.replace("_", "-"), flags), getattr(fi, name)(FORMULA, rich)
    slopes = fit.average_derivative(rich, by="pop")
    close(pd.read_csv("groups.csv").estimate, slopes.params, 1e-7)
    close(found["average_derivative_by"]["equality"]["pvalue"], slopes.equality.pvalue, 1e-6)
    policy = fit.average_effect(rich, {"x": lambda d: 0.9 * d.x, "c": 1})
    close(found["average_effect"]["std_error"], policy.std_error, 1e-7)
    assert (tmp_path / "groups.png").exists()


def test_by_a_regressor_still_draws_curves_and_writes_the_band(run):
    found = run("smooth-iv", "--average-derivative --by kind --plot curves.png")
    assert list(found["table"][0])[:3] == ["x", "kind", "estimate"]
    assert len(found["average_derivative_by"]["parameters"]) == 3
    numeric = run("smooth-iv", "--average-derivative --by c --plot c.png", "y ~ [x + c ~ w + c]")
    assert "average_derivative" in numeric and "average_derivative_by" not in numeric


def test_between_wald_and_a_shape_in_one_regressor(run, rich):
    flags = "--between kind a b --points -1 0 1 --wald c=0.5 --shape increasing --shape-in x"
    found = run("smooth-iv", f"{flags} --plot between.png")
    fit = fi.smooth_iv(FORMULA, rich, shape={"x": "increasing"}, rng=0)
    close(pd.DataFrame(found["table"]), fit.band([-1, 0, 1], between={"kind": ("a", "b")}), 1e-6)
    close(found["wald"]["pvalue"], fit.wald("c = 0.5").pvalue, 1e-6)


def test_a_latex_table_names_the_groups(run, tmp_path):
    found = run("linear-iv", "--change x=0,1 --by kind --wald kind[a]=kind[b] --out table.tex")
    assert found["wald"]["df"] == 1
    table = (tmp_path / "table.tex").read_text()
    assert "kind = b" in table and "Equality" in table


def test_predictions_and_fixed_effects_are_written(run, rich):
    formula = "y ~ c + [x ~ w] | kind"
    run("linear-iv", "--fitted rows.csv --fixed-effects effects.csv", formula)
    fit = fi.linear_iv(formula, rich)
    close(pd.read_csv("rows.csv").residual, fit.residuals(rich), 1e-9)
    close(pd.read_csv("effects.csv").effect, fit.fixed_effects["kind"], 1e-9)


def test_the_reduced_form(run, rich, tmp_path):
    found = run("reduced-form", "--bins 6 --violation 0.1 0.2 --plot b.png", "y ~ c + [x ~ w]")
    close(pd.DataFrame(found["table"]).x, fi.reduced_form("y ~ c + [x ~ w]", rich, bins=6).bins.x)
    assert (tmp_path / "b.png").exists()


@pytest.mark.parametrize(
    ("command", "flags", "message"),
    [
        ("smooth-iv", "--by kind", "--average-derivative or --change"),
        ("smooth-iv", "--change xx+1", "'xx'"),
        ("smooth-iv", "--average-derivative --by knid", "'knid'"),
        ("smooth-iv", "--shape-in x", "give that too"),
        ("smooth-iv", "--fixed-effects e.csv", "no fixed effects"),
        ("smooth-iv", "--fitted data.csv", "overwrite"),
        ("linear-iv", "--plot p.png", "give --by"),
        ("linear-iv", "--rows fixed", "--rows is for"),
        ("reduced-form", "--violation 1", "needs --plot"),
        ("quantile-iv", "--quantile 0.3 0.6 --change x+1", "give one level"),
    ],
)
def test_a_flag_that_cannot_apply_is_refused(run, command, flags, message):
    assert message in run(command, flags, status=1)
