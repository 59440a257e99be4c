"""A .tex table prints its names as they are written."""

import re
import shutil
import subprocess

import numpy as np
import pytest

from fastiv.cli import main
from tests.storage import base

LEVELS = [
    "!",
    "R&D",
    "top 10%",
    "<5 | >9",
    "$#_{}",
    r"a\b~c^d",
    "(0, 5]",
    "x--y",
    "'q' \"r\"",
    "α µ é",
]
PREAMBLE = r"""\documentclass{article}
\usepackage{booktabs, makecell, tabularx, threeparttable}
\begin{document}\input{table}\end{document}
"""


@pytest.fixture
def table(tmp_path):
    data = base(600).assign(level=np.array(LEVELS)[np.arange(600) % 10], firm=np.arange(600) // 10)
    names = {"y": "pay_$", "level": "home_state", "c": "c_1", "z": "[z] & %", "firm": "firm#+id"}
    data.rename(columns=names).to_parquet(tmp_path / "d.parquet")
    terms = "C(home_state) + poly(c_1, 2) + `[z] & %` * k"
    model = f"`pay_$` ~ {terms} + [x ~ w] | `firm#+id`"
    flags = ["--cluster", "firm#+id", "--out", str(tmp_path / "table.tex")]
    assert main(["linear-iv", str(tmp_path / "d.parquet"), model, *flags]) == 0
    return (tmp_path / "table.tex").read_text(encoding="utf-8")


def test_every_special_character_is_escaped(table):
    for escaped in (
        r"home\_state=R\&D",
        r"top 10\%",
        r"\textless{}5 \textbar{} \textgreater{}9",
        r"\$\#\_\{\}",
        r"a\textbackslash{}b\textasciitilde{}c\textasciicircum{}d",
        r"x{-}-y",
        r"$\alpha$",
        r"poly(c\_1, 2){[}1]",
        r"{[}z] \& \%",
        r"pay\_\$",
        r"firm\#+id",
    ):
        assert escaped in table
    assert not re.search(r"(?<!\\)[_#%]", table)


def test_the_table_compiles(table, tmp_path):
    if not shutil.which("pdflatex"):
        pytest.skip("TeX is not installed")
    (tmp_path / "paper.tex").write_text(PREAMBLE)
    command = ["pdflatex", "-halt-on-error", "-interaction=batchmode", "paper"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == 0
