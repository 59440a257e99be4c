"""What the flags ask to be shown of a marginal treatment effect."""

from functools import partial
from typing import Any

from .._errors import FastIVError
from .view import View


class TreatmentView(View):
    def _check_groups(self) -> None:
        if "among" in self.flags and ("change" in self.flags or "by" not in self.flags):
            raise FastIVError("--among goes with --by, and not with --change.")

    def _draws_curves_by(self, result: Any) -> bool:
        return False

    def derived(self, result: Any, data: Any) -> dict[str, Any]:
        flags, found = self.flags, {}
        if "change" in flags:
            name = "policy_effect"
            average = partial(result.policy_effect, change=dict(flags["change"]))
            found[name] = average(data)
        else:
            name = "average_effect"
            average = partial(result.average_effect, among=flags.get("among"))
        if by := flags.get("by"):
            found[f"{name}_by"] = average(data, by=by if by[1:] else by[0])
        return found | self._wald(result.effects, found)
