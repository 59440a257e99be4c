"""Estimates as a LaTeX table, in which every name prints as it is written."""

import re
import unicodedata
from dataclasses import dataclass, field
from typing import Any

from .._errors import FastIVError
from ..results.report import Result
from ..results.tables import Tabulated

ESCAPES = {symbol: "\\" + symbol for symbol in "_%&#${}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "'": r"\textquotesingle{}",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "≠": r"$\neq$",
    "−": "$-$",
}
GREEK = re.compile(r"GREEK (?:(SMALL)|CAPITAL) LETTER (\w+)")
LATIN_LOOKALIKES = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
# What TeX would join into a dash, or take for an option of the line break before it; and the
# number of a polynomial's column, which maketables would take for a level.
IN_CONTEXT = re.compile(r"^[\[*]|-(?=-)|(?<=\d\))\[(?=\d+\]$)")
FIRST_STAND_IN = 0xF0000  # from here on, Unicode leaves the characters to private use


def as_latex(results: list[Result]) -> str:
    if not isinstance(results[0], Tabulated):
        raise FastIVError("A .tex table holds estimates with standard errors; write .csv or .html.")
    try:
        from maketables import ETable
    except ImportError:
        raise FastIVError("A .tex table needs maketables: pip install maketables") from None
    stand_ins = _StandIns()
    table = ETable([_Column(result, stand_ins) for result in results])
    latex = str(table.make(type="tex")).replace(" < ", " $<$ ")  # in its note on the stars
    return latex.translate(stand_ins.latex)


def _escaped(character: str) -> str:
    if character in ESCAPES or character in LATIN_LOOKALIKES:
        return ESCAPES.get(character) or LATIN_LOOKALIKES[character]
    if greek := GREEK.fullmatch(unicodedata.name(character, "")):
        name = greek[2].replace("LAMDA", "LAMBDA")
        return f"$\\{name.lower() if greek[1] else name.title()}$"
    return character if character.isprintable() else " "


@dataclass
class _StandIns:
    """Hides the special characters from maketables, which writes names raw and takes them apart."""

    latex: dict[int, str] = field(default_factory=dict)

    def _of(self, latex: str) -> str:
        known = {text: code for code, text in self.latex.items()}
        code = known.get(latex, FIRST_STAND_IN + len(known))
        self.latex[code] = latex
        return chr(code)

    def hide(self, name: str, also: str = "") -> str:
        def one(character: str) -> str:
            is_plain = _escaped(character) == character and character not in also
            return character if is_plain else self._of(_escaped(character))

        return IN_CONTEXT.sub(lambda match: self._of(f"{{{match[0]}}}"), "".join(map(one, name)))


class _Column:
    """A result as maketables sees it, with stand-ins in its names."""

    def __init__(self, result: Any, stand_ins: _StandIns) -> None:
        about, hide = result._about, stand_ins.hide
        self.__maketables_coef_table__ = result.__maketables_coef_table__.rename(index=hide)
        self.__maketables_depvar__ = hide(about.outcome)
        self.__maketables_fixef_string__ = "+".join(hide(n, "+") for n in about.absorbed) or None
        self.__maketables_stat__ = result.__maketables_stat__
        self.__maketables_default_stat_keys__ = result.__maketables_default_stat_keys__
        clusters = "+".join(map(hide, about.clusters)) or None
        self.__maketables_vcov_info__ = result.__maketables_vcov_info__ | {"clustervar": clusters}
