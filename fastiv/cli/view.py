"""What the flags ask to be shown of a curve."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .._errors import FastIVError
from .options import value

FOR_PLOT = ("compare", "by", "label", "color")


@dataclass(frozen=True)
class View:
    flags: dict[str, Any]
    plot: str | None

    def __post_init__(self) -> None:
        for key in FOR_PLOT:
            if key in self.flags and not self.plot:
                raise FastIVError(f"--{key} changes the picture, so it needs --plot FILE.")

    def _among(self, *keys: str) -> dict[str, Any]:
        return {key: self.flags[key] for key in keys if key in self.flags}

    @property
    def band(self) -> dict[str, Any]:
        options = self._among("points", "deriv", "wrt", "level", "reference")
        if "pointwise" in self.flags:
            options["uniform"] = False
        if "average_derivative" in self.flags and not options.get("deriv"):
            options.pop("wrt", None)
        return options

    def draw(self, result: Any) -> Any:
        options = self._among("deriv", "wrt", "level", "reference", *FOR_PLOT)
        if isinstance(result, Mapping):
            if options.get("deriv") or self._among("reference", *FOR_PLOT):
                raise FastIVError("A fan plot shows no derivative or comparison; give one level.")
            return result.plot()  # type: ignore[attr-defined]
        if "by" in options:
            name, *values = options["by"]
            options["by"] = {name: list(map(value, values))} if values else name
        return result.plot(**options)

    def derived(self, result: Any, data: Any) -> dict[str, Any]:
        """Compute the average derivative and the contrast, if their flags were given."""
        found = {}
        if isinstance(result, Mapping) and self._among("contrast", "average_derivative"):
            raise FastIVError(
                "A contrast or an average derivative is of one curve; give one level."
            )
        if "average_derivative" in self.flags:
            found["average_derivative"] = result.average_derivative(data, self.flags.get("wrt"))
        if "contrast" in self.flags:
            ends = self.flags["contrast"]
            if len(ends) % 2:
                raise FastIVError("--contrast takes two points: A's values, and then B's.")
            found["contrast"] = result.contrast(ends[: len(ends) // 2], ends[len(ends) // 2 :])
        return found
