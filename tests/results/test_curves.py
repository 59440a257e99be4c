"""From a curve to a paper: its summary, contrasts, picture and table."""

import json
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from maketables import ETable

import fastiv as fi
from fastiv.cli import main
from tests.catalogue import CURVES, base, run
from tests.dense import close
from tests.panels import panel
from tests.real_models import real_model

MODEL, OVERIDENTIFIED = "y ~ c + x2 + kind + [x ~ w]", "y ~ c + kind + [x ~ w + w2]"
DESIGN = {"weights": "pop", "cluster": "group"}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("smooth_iv", {}),
        ("sieve_iv", {"basis": fi.BSpline(2, 1)}),
        ("sieve_iv", {"basis": fi.BSpline(2, 1, transform="normal")}),
        ("sieve_iv", {"basis": fi.Cosine(3)}),
        ("sieve_iv", {"basis": fi.Legendre(3)}),
        ("kernel_iv", {}),
        ("quantile_iv", {}),
        ("control_function", {}),
    ],
)
@pytest.mark.filterwarnings("ignore::fastiv.FastIVWarning")
def test_the_comparison_is_linear_iv_and_least_squares(rich, name, options):
    fit = getattr(fi, name)(OVERIDENTIFIED, rich, **DESIGN, **options)
    for method, model in (("2sls", OVERIDENTIFIED), ("ols", "y ~ c + kind + x")):
        line = fi.linear_iv(model, rich, **DESIGN).params["x"]
        level = np.average(rich.y - line * rich.x, weights=rich["pop"])
        close(fit.comparison[method], [level, line], 1e-8)


@pytest.mark.filterwarnings("ignore::fastiv.FastIVWarning")
@pytest.mark.parametrize("model", ["y ~ c + [x ~ w] | a + t", "y ~ [x + c ~ w + c] | a"])
def test_the_comparison_with_absorbed_effects(model):
    data = panel(n=900)
    lines = fi.smooth_iv(model, data).comparison["2sls"].iloc[1:]
    close(lines, fi.linear_iv(model, data).params[lines.index], 1e-6)


@pytest.mark.parametrize("name", CURVES)
def test_a_contrast_is_the_difference_with_the_standard_deviation_of_its_draws(name):
    fit = run(name, base(name, 600), draws=20_000)
    effect, curves = fit.contrast(-0.5, 0.8), fit.bootstrap_curves([-0.5, 0.8])
    close(effect.estimate, np.diff(fit.curve([-0.5, 0.8]))[0])
    assert effect.std_error == pytest.approx(np.diff(curves).std(), 0.03)
    band = fit.band([-0.5, 0.8], reference=-0.5)
    close(band[["estimate", "std_error"]], [[0, 0], [effect.estimate, effect.std_error]])
    assert band.lower[1] == pytest.approx(effect.conf_int()[0], abs=0.05 * effect.std_error)
    assert "95% interval" in fit.summary() and "<img" in fit._repr_html_()


def test_a_binary_treatments_effect_is_two_stage_least_squares(data_folder):
    model = real_model("k401")
    fit, line = (own(model.formula, model.data) for own in (fi.smooth_iv, fi.linear_iv))
    assert round(fit.contrast(0, 1).estimate, 2) == 9.42
    assert fit.contrast(0, 1).std_error == pytest.approx(line.std_errors["p401k"], 0.01)
    assert "effect" in fit.summary().splitlines()[2]


def test_the_summary_leads_with_slopes_then_g_and_folds_dummies(rich):
    fit = fi.smooth_iv("y ~ c + C(cell) + [x ~ w]", rich.assign(cell=np.arange(600) % 12))
    lines = fit.summary().splitlines()
    assert f"x {fit.mean_slopes.estimate.iloc[0]:.4g} [" in lines[2] and "by 2SLS" in lines[4]
    assert [" ".join(line.split()[:3]) for line in lines[7:11]] == [
        *fit.mean_slopes.loc["x"].index[1:]
    ]
    places = [float(line.split()[0]) for line in lines[13:18]]
    np.testing.assert_allclose(places, rich.x.quantile([0.1, 0.25, 0.5, 0.75, 0.9]), atol=0.1)
    assert float(lines[15].split()[1]) == pytest.approx(fit.curve([places[2]])[0], 1e-3)
    assert "11 for C(cell)" in lines[-1] and "C(cell)[" not in fit.summary()
    assert fit.summary().index("by 2SLS") < fit.summary().index("Effective F")


def drawn(ax):
    return {line.get_label(): line for line in ax.lines if not line.get_label().startswith("_")}


def test_lines_beside_the_curve(rich):
    fit = fi.smooth_iv(MODEL, rich)
    lines = drawn(fit.plot(compare=("2sls", "ols"), reference=0.5))
    x = lines["estimate"].get_xdata()
    close(lines["estimate"].get_ydata(), fit.curve(x) - fit.curve([0.5]))
    close(lines["OLS"].get_ydata(), fit.comparison.loc["x", "ols"] * (x - 0.5))
    slopes = drawn(fit.plot(deriv=1, compare="2sls"))["2SLS"].get_ydata()
    close(slopes, np.full(200, fit.comparison.loc["x", "2sls"]))


def test_a_curve_for_each_value_of_a_second_regressor(rich):
    fit = fi.smooth_iv("y ~ [x + c ~ w + c]", rich)
    assert len(drawn(fit.plot(by="c"))) == 3
    assert (
        len({line.get_linestyle() for line in drawn(fit.plot(by="c", color="red")).values()}) == 3
    )
    assert "x from 0 to 1 at c = 0.5" in fit.contrast([0, 0.5], [1, 0.5]).summary()
    line = drawn(fit.plot(by={"c": [-1, 1]}))["c = 1"]
    close(line.get_ydata(), fit.curve(np.c_[line.get_xdata(), np.ones(200)]))


@pytest.mark.parametrize("size", [(6.4, 4.2), (3.5, 3)])
@pytest.mark.parametrize("sign", [1, -1])
def test_two_fits_share_an_axis_below_the_legend(rich, sign, size):
    figure, ax = plt.subplots(figsize=size)
    data = rich.assign(y=sign * rich.y)
    fi.smooth_iv(MODEL, data).plot(ax, label="smooth", color="red", compare="ols")
    fi.kernel_iv(MODEL, data).plot(ax, label="kernel", linestyle="--")
    figure.canvas.draw()
    assert drawn(ax)["smooth"].get_color() == "red" and drawn(ax)["kernel"].get_linestyle() == "--"
    assert ax.transData.transform((0, ax.dataLim.y1))[1] < ax.get_legend().get_window_extent().y0


@pytest.mark.parametrize(
    "options",
    [
        {"compare": "gmm"},
        {"by": "c"},
        {"reference": [0, 1]},
        {"reference": 0, "deriv": 1},
        {"hue": 1},
    ],
)
def test_bad_plot_options_are_refused(rich, options):
    with pytest.raises(fi.FastIVError):
        fi.smooth_iv(MODEL, rich).plot(**options)


@pytest.mark.filterwarnings("ignore::fastiv.FastIVWarning")
def test_a_table_of_a_line_a_mean_slope_a_contrast_and_a_curve():
    data, model = panel(n=900), "y ~ c + [x ~ w] | a + t"
    line, fit = (own(model, data, cluster="a") for own in (fi.linear_iv, fi.smooth_iv))
    columns = [line, fit.average_derivative(data), fit.contrast(0, 1), fit]
    latex = ETable(columns).make(type="tex")
    rows = [row.removesuffix(" \\\\").split(" & ") for row in latex.splitlines()]
    cells = {row[0]: row[1:] for row in rows if len(row) == 5}
    assert f"{columns[1].estimate:.3f}" in cells["x"][1]
    assert f"{columns[2].std_error:.3f}" in cells["x from 0 to 1"][2]
    assert sum(label.startswith("Slope at x") for label in cells) == 3
    assert cells["Effective F"][1:] == [f"{fit.effective_f['x']:,.1f}"] * 3
    assert len(set(cells["Clusters"])) == 1 and cells["a"] == cells["t"] == ["x"] * 4


def test_the_command_line(rich, tmp_path, capsys):
    rich.to_csv(file := tmp_path / "data.csv")
    asked = ["smooth-iv", str(file), MODEL, "--contrast", "-1", "1", "--average-derivative"]
    picture = ["--plot", str(tmp_path / "g.png"), "--compare", "2sls", "ols", "--label", "g"]
    assert main([*asked, *picture, "--reference", "0", "--points", "1", "--json"]) == 0
    found, fit = json.loads(capsys.readouterr().out), fi.smooth_iv(MODEL, rich)
    close(found["contrast"]["estimate"], fit.contrast(-1, 1).estimate)
    close(found["average_derivative"]["std_error"], fit.average_derivative(rich).std_error)
    close(found["table"][0]["estimate"], fit.contrast(0, 1).estimate)
    close(found["comparison"][1]["2sls"], fit.comparison.loc["x", "2sls"])
    assert main([*asked, "--out", str(tmp_path / "table.tex")]) == 0
    assert "x from -1 to 1" in (tmp_path / "table.tex").read_text()
    by = ["--plot", str(tmp_path / "g.png"), "--by", "c", "-1", "1"]
    assert main(["smooth-iv", str(file), "y ~ [x + c ~ w + c]", *by]) == 0
    assert main([*asked, "--compare", "ols"]) == 1


@pytest.mark.parametrize("name", ["adh", "gasoline"])
def test_the_lines_of_the_page_work_on_real_data(data_folder, name, tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "paper.md").read_text(encoding="utf-8")
    code, model = re.findall(r"```python\n(.*?)```", page, re.DOTALL)[1], real_model(name)
    changes = {
        "data": f"fi.read_table({str(data_folder / f'{name}.csv')!r})",
        "model, x": repr((model.formula, model.x)),
        "options": repr(model.options),
    }
    for left, right in changes.items():
        code = re.sub(rf"(?m)^{left} = .*", lambda _, line=f"{left} = {right}": line, code)
    monkeypatch.chdir(tmp_path)
    exec(code, {})
    assert f"Slope at {model.x}" in (tmp_path / "table.tex").read_text()
    assert (tmp_path / "figure.pdf").stat().st_size > 5000


def test_a_contrast_and_an_average_name_their_fit_s_covariance():
    data = fi.simulate.benchmark(2000, rng=0).data
    fit = fi.smooth_iv("y ~ [x ~ w]", data, lags=3, rng=0)
    for result in (fit.contrast(0.2, 0.8), fit.average_derivative(data)):
        assert result.__maketables_stat__("se_type") == "HAC"


def test_a_linear_summary_folds_long_controls_and_notes_few_clusters_either_way():
    data = fi.simulate.benchmark(2000, rng=0).data
    data = data.assign(year=data.index % 12, firm=data.index // 12)
    text = str(fi.linear_iv("y ~ C(year) + [x ~ w]", data, cluster=["firm", "year"]))
    assert "11 for C(year)" in text and "T.5" not in text and "With so few clusters" in text
    assert "T.5" in str(fi.linear_iv("y ~ C(year)", data))


def test_the_command_line_escapes_latex_and_explains_two_clusters(tmp_path, capsys):
    data = fi.simulate.benchmark(2000, rng=0).data.set_axis(["y_1", "x_1", "w"], axis=1)
    data.assign(firm_id=data.index % 60, year=data.index % 7).to_csv(tmp_path / "a.csv")
    asked = ["smooth-iv", str(tmp_path / "a.csv"), "y_1 ~ year:w + [x_1 ~ w] | firm_id"]
    assert main([*asked, "--out", str(tmp_path / "table.tex"), "--contrast", "0.2", "0.4"]) == 0
    latex = (tmp_path / "table.tex").read_text()
    assert latex.count("_") == latex.count(r"\_") > 4
    assert main([*asked, "--cluster", "firm_id,year"]) == 1
    assert "repeat --cluster" in capsys.readouterr().err
