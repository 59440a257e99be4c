"""Report the fits of several outcomes."""

import json
from typing import Any

import pandas as pd

from ..results.outcomes import OutcomeFits
from . import output
from .view import View


def report_outcomes(
    fits: OutcomeFits[Any], data: Any, view: View, out: str | None, *, wants_json: bool
) -> None:
    """Print the outcomes' summary, and write what each alone would give, one after another."""
    derived = {name: view.derived(fit, data) for name, fit in fits.items()}
    tables = {}
    for name, fit in fits.items():
        groups = view.main_groups(fit, derived[name])
        tables[name] = output.main_table(fit, view.band(fit)) if groups is None else groups._table()
    stacked = pd.concat(tables, names=["outcome"]).droplevel(1).reset_index(allow_duplicates=True)
    if out:
        results = dict(fits)
        results |= {f"{name} {key}": own for name in fits for key, own in derived[name].items()}
        first = results.pop(next(iter(fits)))
        output.save_table(out, first, stacked, results)
    if wants_json:
        each = {
            n: json.loads(output.as_json(fit, tables[n], derived[n])) for n, fit in fits.items()
        }
        print(json.dumps({"outcomes": each}, indent=1))
        return
    others = (own for found in derived.values() for own in found.values())
    print("\n\n".join(own.summary() for own in (fits, *others)))
    if view.band(next(iter(fits.values()))) and not out:
        print("\n" + stacked.to_string(index=False, float_format="{:.4g}".format))
