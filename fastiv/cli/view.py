"""What the flags ask to be shown of a result."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._errors import FastIVError
from ..results.group_effects import GroupEffects
from .options import flag_name, value

FOR_PLOT = ("compare", "label", "color", "violation")
AVERAGES = ("average_derivative", "change")
OF_ONE_CURVE = (*AVERAGES, "contrast", "wald", "fitted", "fixed_effects")


def as_points(numbers: list[Any], count: int) -> Any:
    """Split a flag's numbers into points with `count` coordinates, if they divide."""
    return numbers if len(numbers) % count else np.reshape(numbers, (-1, count))


@dataclass(frozen=True)
class View:
    flags: dict[str, Any]
    plot: str | None
    kind: str  # of command

    def __post_init__(self) -> None:
        flags, has_average = self.flags, bool(self._given(*AVERAGES))
        plot_flags = flags if self.kind == "reduced form" else self._given(*FOR_PLOT)
        for key in plot_flags:
            if not self.plot:
                raise FastIVError(f"--{key} changes the picture, so it needs --plot FILE.")
        self._check_groups()
        if "rows" in flags and not has_average:
            raise FastIVError("--rows is for --average-derivative or --change; give one of them.")
        if self.kind == "line" and self.plot and "by" not in flags:
            raise FastIVError("A linear fit's picture is of its effects by group, so give --by.")
        if self.kind == "line" and "wrt" in flags and "average_derivative" not in flags:
            raise FastIVError("--wrt is for --average-derivative; give that too.")
        for key, path in self._given("fitted", "fixed_effects").items():
            if not path.lower().endswith(".csv"):
                raise FastIVError(f"The file for --{key.replace('_', '-')} must end in .csv.")

    def _check_groups(self) -> None:
        has_curves = self.plot and self.kind == "curve"
        if "by" in self.flags and not (self._given(*AVERAGES) or has_curves):
            raise FastIVError(
                "--by needs --average-derivative or --change, for an effect in each group. For a "
                "curve in each, it needs --plot FILE."
            )

    def check_offered(self, result: Any) -> None:
        """Refuse flags for a curve or its effects, if this fit turns out to have none."""
        if self.kind != "curve" or isinstance(result, Mapping) or hasattr(result, "predict"):
            return
        if hasattr(result, "band"):
            lacking = [*self._given(*AVERAGES, "contrast", "fitted", "fixed_effects")]
        else:
            lacking = [key for key in self.flags if key != "wald"] + ["plot"] * bool(self.plot)
        if lacking:
            flags = " or ".join(map(flag_name, lacking))
            raise FastIVError(f"This result is not a curve of the outcome, so it has no {flags}.")

    def _given(self, *keys: str) -> dict[str, Any]:
        """Return those of these flags that were given, with their values."""
        return {key: self.flags[key] for key in keys if key in self.flags}

    @property
    def columns(self) -> list[str]:
        """The names in the flags that may be columns of the file."""
        return [*self.flags.get("by", ()), *dict(self.flags.get("change", ()))]

    def _between(self) -> dict[str, Any]:
        if "between" not in self.flags:
            return {}
        name, *ends = self.flags["between"]
        return {"between": {str(name): tuple(ends)}}

    def band(self, result: Any) -> dict[str, Any]:
        """Return the options of a curve's band."""
        options = self._given("points", "deriv", "wrt", "level", "reference") | self._between()
        if "points" in options:
            count = len(_regressors(result)) - ("between" in options)
            options["points"] = as_points(options["points"], max(count, 1))
        if "pointwise" in self.flags:
            options["uniform"] = False
        if "average_derivative" in self.flags and not options.get("deriv"):
            options.pop("wrt", None)
        return options

    def draw(self, result: Any) -> Any:
        options = self._given("deriv", "wrt", "level", "reference", "by", *FOR_PLOT)
        options |= self._between()
        if isinstance(result, Mapping):
            if options.get("deriv") or self._given("reference", "between", "by", *FOR_PLOT):
                raise FastIVError("A fan plot shows no derivative or comparison; give one level.")
            return result.plot()  # type: ignore[attr-defined]
        if "by" in options:
            name, *values = options["by"]
            options["by"] = {name: list(map(value, values))} if values else name
        return result.plot(**options)

    def _draws_curves_by(self, result: Any) -> bool:
        """Return whether --by names the regressor for whose values --plot draws curves."""
        name, known = self.flags["by"][0], _regressors(result)
        return bool(self.plot) and (name in known or f"C({name})" in known)

    def _groups(self, result: Any) -> list[str] | None:
        """Return the columns by which --by groups the effects.

        Return None if it names a continuous regressor, or values, for which --plot draws curves.
        """
        by = self.flags.get("by")
        if by is None or not self._draws_curves_by(result):
            return by
        return by if len(by) == 1 and result._domain.variable(by[0]).values is not None else None

    def derived(self, result: Any, data: Any) -> dict[str, Any]:
        """Compute the effects and the test whose flags were given."""
        flags, averages, found = self.flags, {}, {}
        if isinstance(result, Mapping) and self._given(*OF_ONE_CURVE):
            raise FastIVError(
                "A contrast, an average or a prediction is of one curve; give one level."
            )
        if "average_derivative" in flags:
            averages["average_derivative"] = partial(
                result.average_derivative, data, flags.get("wrt")
            )
        if "change" in flags:
            averages["average_effect"] = partial(result.average_effect, data, dict(flags["change"]))
        for name, average in averages.items():
            found[name] = average(**self._given("rows"))
            if by := self._groups(result):
                found[f"{name}_by"] = average(by=by if by[1:] else by[0], **self._given("rows"))
        if "contrast" in flags:
            ends = flags["contrast"]
            if len(ends) % 2:
                raise FastIVError("--contrast takes two points: A's values, and then B's.")
            found["contrast"] = result.contrast(ends[: len(ends) // 2], ends[len(ends) // 2 :])
        return found | self._wald(result, found)

    def _wald(self, parameters: Any, derived: dict[str, Any]) -> dict[str, Any]:
        """Test the groups that the restrictions name, or else these parameters."""
        if (restrictions := self.flags.get("wald")) is None:
            return {}
        groups = (own for own in derived.values() if isinstance(own, GroupEffects))
        tested = next((own for own in groups if f"{own._by}[" in restrictions), parameters)
        return {"wald": tested.wald(restrictions)}

    def main_groups(self, result: Any, derived: dict[str, Any]) -> GroupEffects | None:
        """Return the effects by group, if they are what the table and the picture show."""
        groups = [own for own in derived.values() if isinstance(own, GroupEffects)]
        return groups[0] if groups and not self._draws_curves_by(result) else None

    def files(self, result: Any, data: Any) -> dict[str, pd.DataFrame]:
        """Return the further tables to write, by path."""
        tables = {}
        if path := self.flags.get("fitted"):
            columns = {"prediction": result.predict(data), "residual": result.residuals(data)}
            tables[path] = pd.DataFrame(columns)
        if path := self.flags.get("fixed_effects"):
            if not (effects := result.fixed_effects):
                raise FastIVError(
                    "The formula has no fixed effects. They follow a bar, as '| firm'."
                )
            rows = [(name, *pair) for name, own in effects.items() for pair in own.items()]
            tables[path] = pd.DataFrame(rows, columns=["factor", "level", "effect"])
        return tables


def _regressors(result: Any) -> tuple[str, ...]:
    """Return the arguments of a curve, or of each curve in a fan. Other results have none."""
    curve = next(iter(result.values())) if isinstance(result, Mapping) else result
    return curve._domain.names if hasattr(curve, "band") else ()
