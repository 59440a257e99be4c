"""Several outcomes on the command line."""

import json

import pandas as pd
import pytest

import fastiv as fi
from fastiv.cli import main
from tests.dense import close
from tests.judges import cases

DATA, MODEL = cases(20, 30).eval("x = x + 2 * w"), "y + x2 ~ c + [x ~ w]"


@pytest.fixture
def file(tmp_path):
    DATA.to_csv(tmp_path / "d.csv", index=False)
    return str(tmp_path / "d.csv")


def test_the_table_and_the_json_hold_each_outcome(file, tmp_path, capsys):
    flags = ["--cov", "wild", "--cluster", "judge", "--draws", "99", "--json", "--out"]
    assert main(["linear-iv", file, MODEL, *flags, str(tmp_path / "t.csv")]) == 0
    expected = fi.linear_iv(MODEL, DATA, cov="wild", cluster="judge", draws=99, rng=0).tidy()
    table = pd.read_csv(tmp_path / "t.csv", index_col=["outcome", "term"])
    assert table.index.equals(expected.index)
    close(table, expected, 1e-5)
    assert list(json.loads(capsys.readouterr().out)["outcomes"]) == ["y", "x2"]


def test_curves_print_their_slopes_and_fill_one_latex_table(file, tmp_path, capsys):
    flags = ["--no-reduce-instruments", "--average-derivative", "--out", str(tmp_path / "t.tex")]
    assert main(["smooth-iv", file, MODEL, *flags]) == 0
    printed = capsys.readouterr().out
    assert "for 2 outcomes" in printed and printed.count("Average derivative in x\n") == 2
    assert "x2" in (tmp_path / "t.tex").read_text()
    assert main(["smooth-iv", file, MODEL, "--points", "0", "1"]) == 0
    assert [row.split()[0] for row in capsys.readouterr().out.splitlines()[-4:]] == [
        *"yy",
        "x2",
        "x2",
    ]
    assert main(["smooth-iv", file, MODEL, "--plot", str(tmp_path / "p.png")]) == 1
    assert "of one outcome" in capsys.readouterr().err
