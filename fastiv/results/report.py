"""What every result has: a count of rows, and a summary as text and as HTML."""

import html
import textwrap
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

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
    """The words of a summary. A fit gets them from `door.check_and_report`."""

    title: str
    outcome: str
    facts: Facts = ()
    notes: tuple[str, ...] = ()
    effective_f: tuple[tuple[str, float], ...] = ()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    nobs: int
    _about: About = field()

    @property
    def effective_f(self) -> pd.Series:
        """The instruments' strength for each endogenous regressor, under the fit's covariance.

        It is the effective F of Montiel Olea and Pflueger (2013), net of any other endogenous
        regressors, and empty where there are none. Below 10 the fit warns.
        """
        return pd.Series(dict(self._about.effective_f), dtype=float, name="effective_f")

    def _table(self) -> pd.DataFrame | None:
        return None

    def summary(self) -> Summary:
        """How the result was made and its main numbers, as a string that prints well."""
        about, table = self._about, self._table()
        width = max((len(label) for label, _ in about.facts), default=0) + 2
        lines = [about.title, "=" * len(about.title)]
        for label, value in about.facts:
            indents = {"initial_indent": label.ljust(width), "subsequent_indent": " " * width}
            lines.append(textwrap.fill(value, 100, **indents))  # type: ignore[arg-type]
        cell = '<{0} style="text-align:left">{1}</{0}>'.format
        rows = "".join(
            f"<tr>{cell('th', html.escape(label))}{cell('td', html.escape(value))}</tr>"
            for label, value in about.facts
        )
        markup = f"<p><b>{html.escape(about.title)}</b></p><table>{rows}</table>"
        if table is not None and len(table):
            style: dict[str, Any] = {"float_format": "{:.4g}".format, "max_rows": 60}
            style["index"] = not isinstance(table.index, pd.RangeIndex)
            lines += ["", table.to_string(**style)]
            markup += table.to_html(**style)
        for note in about.notes:
            lines += ["", textwrap.fill(note, 100)]
            markup += f"<p>{html.escape(note)}</p>"
        summary = Summary("\n".join(lines))
        # These classes keep a notebook from reading dollar signs in names as mathematics.
        summary.markup = f'<div class="tex2jax_ignore mathjax_ignore">{markup}</div>'
        return summary

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().markup
