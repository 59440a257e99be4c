"""What every result has: a count of rows, and a summary as text and as HTML."""

import html
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from ..diagnostics.strength import Strength

Facts = tuple[tuple[str, str], ...]


class Summary(str):
    """Text that shows itself without quotes, and as a table in a notebook."""

    markup = ""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.markup


@dataclass(frozen=True)
class About:
    """What a summary says of how a result was made. `reporting.check_and_report` builds it."""

    title: str
    outcome: str
    sample: Facts = ()  # the lines on the rows, weights and fixed effects
    method: Facts = ()  # the lines on the estimator and its tuning
    covariance: str = ""
    strength: Strength = field(default_factory=Strength)
    notes: tuple[str, ...] = ()
    clusters: dict[str, int] = field(default_factory=dict)  # how many, in each way
    absorbed: tuple[str, ...] = ()

    def derived(self, title: str, notes: tuple[str, ...] = ()) -> "About":
        """Describe an estimate or a test that is computed from this fit."""
        return replace(self, title=title, method=(), notes=notes)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The base of all results. Printing one shows its summary.

    Attributes
    ----------
    nobs : int
        The number of rows used.
    """

    nobs: int
    _about: About = field()

    @property
    def effective_f(self) -> pd.Series:
        """The instruments' strength for each endogenous regressor, under the fit's covariance.

        It is the effective F of Montiel Olea and Pflueger (2013), given any other endogenous
        regressors. Below 10 the fit warns. A model with no endogenous regressor has an empty one.
        """
        return pd.Series(dict(self._about.strength.effective), dtype=float, name="effective_f")

    def _own_facts(self) -> Facts:
        """Return the summary's lines on the result's own attributes."""
        return ()

    def _facts(self) -> Facts:
        """Return the summary's labelled lines. One whose text is empty is left out."""
        about, strength = self._about, self._about.strength
        functions = f"; on {strength.functions:,} functions" if strength.functions > 1 else ""
        facts = (
            *about.sample,
            *about.method,
            *self._own_facts(),
            ("Covariance", about.covariance),
            ("First-stage F", _by_regressor(strength.classical, "; classical")),
            ("Effective F", _by_regressor(strength.effective, functions)),
        )
        return tuple((label, text) for label, text in facts if text)

    def _table(self) -> pd.DataFrame | None:
        return None

    def _lead(self) -> list[str | pd.DataFrame]:
        """Return the paragraphs and tables that stand before the labelled lines."""
        return []

    def _tail(self) -> list[str | pd.DataFrame]:
        """Return the paragraphs and tables that stand after the labelled lines."""
        table = self._table()
        return [*([] if table is None or table.empty else [table]), *self._about.notes]

    def summary(self) -> Summary:
        """Describe how the result was made and its main numbers, as a string that prints well."""
        return summary_of(self._about.title, [*self._lead(), self._facts(), *self._tail()])

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().markup


def summary_of(title: str, parts: list[str | pd.DataFrame | Facts]) -> Summary:
    """Write a title, and then paragraphs, tables and labelled lines."""
    written = (_written_facts(own) if isinstance(own, tuple) else _written(own) for own in parts)
    texts, markups = zip(*written, strict=True)
    summary = Summary(f"{title}\n{'=' * len(title)}\n" + "\n\n".join(texts))
    markup = f"<p><b>{html.escape(title)}</b></p>" + "".join(markups)
    # These classes keep a notebook from reading dollar signs in names as mathematics.
    summary.markup = f'<div class="tex2jax_ignore mathjax_ignore">{markup}</div>'
    return summary


def _by_regressor(statistics: Mapping[str, float], remark: str) -> str:
    listed = ", ".join(f"{value:,.1f} ({name})" for name, value in statistics.items())
    return listed and listed + remark


def _written(part: str | pd.DataFrame) -> tuple[str, str]:
    """Write a paragraph or a table as text and as HTML."""
    if isinstance(part, str):
        return textwrap.fill(part, 100), f"<p>{html.escape(part)}</p>"
    style: dict[str, Any] = {"float_format": "{:.4g}".format, "max_rows": 60}
    style["index"] = not isinstance(part.index, pd.RangeIndex)
    return part.to_string(**style), part.to_html(**style)


def _written_facts(facts: Facts) -> tuple[str, str]:
    width = max((len(label) for label, _ in facts), default=0) + 2
    lines = [
        textwrap.fill(value, 100, initial_indent=label.ljust(width), subsequent_indent=" " * width)
        for label, value in facts
    ]
    cell = '<{0} style="text-align:left">{1}</{0}>'.format
    rows = "".join(
        f"<tr>{cell('th', html.escape(label))}{cell('td', html.escape(value))}</tr>"
        for label, value in facts
    )
    return "\n".join(lines), f"<table>{rows}</table>"
