"""The result of `marginal_treatment_effect`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from ...._checks import choice
from ...._config import entry_point
from ...._errors import FastIVError
from ...._types import Data, Floats
from ....inference.moves.recipes import columns_of
from ....inference.reference_laws import describe_pvalue
from ....results.averaging import Question
from ....results.hypothesis import TestResult
from ....results.parameters import ParameterResult
from ....results.report import Facts
from ....rows.blocks import Block
from ....rows.categories import level_label
from ._averages import Averager
from ._curves import ResistanceCurve
from ._effect_results import TreatmentEffects
from ._policies import Policy, read_policy
from ._propensity import PROPENSITY
from ._scenarios import EVERYONE, THE_TREATED, THE_UNTREATED
from ._support import Support
from ._treatment import Treatment

AMONG = {
    None: ("ATE", EVERYONE),
    "treated": ("ATT", THE_TREATED),
    "untreated": ("ATU", THE_UNTREATED),
}
PER_PERSON = (
    "It is the mean effect of the treatment for each person, net, whom the policy moves into it: "
    "the change in the mean outcome over that in the share treated."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TreatmentEffectCurve(ResistanceCurve, ParameterResult):
    """The marginal treatment effect, as a function of the resistance u.

    Attributes
    ----------
    effects : TreatmentEffects
        The ATE, ATT, ATU and LATE, with ``tidy``, ``wald`` and ``outside_support``.
    treated_outcome : ResistanceCurve
        The mean of the treated potential outcome given u.
    untreated_outcome : ResistanceCurve
        That of the untreated one. The marginal treatment effect is their difference.
    flatness : TestResult or None
        The test that the curve is constant, or None if the propensity has too few values.
    overidentification : TestResult or None
        The J test that some smooth curves meet all the moments, or None if there is no such test.
    effective_parameters : float
        The effective degrees of freedom of the two potential outcomes' curves. Two lines have four.
    params : Series
        Each control's coefficient for the untreated, and its interaction with the treatment.
    """

    effects: TreatmentEffects
    treated_outcome: ResistanceCurve
    untreated_outcome: ResistanceCurve
    flatness: TestResult | None
    overidentification: TestResult | None
    effective_parameters: float
    _treatment: Treatment
    _averager: Averager

    @property
    def support(self) -> Support:
        """The propensity's range (low, high), without the outer 0.5% of the rows at each end."""
        return self._distribution.support

    @entry_point
    def propensity(self, data: Data) -> Floats:
        """Return each row's propensity score, its probability of treatment.

        Parameters
        ----------
        data : frame or Arrays
            Rows with the model's instruments, controls and fixed effects.

        Returns
        -------
        array
            A value for each row. It is NaN where a term is missing.
        """
        predictor = self._averager.predictor
        block = Block(self._averager.reader.columns(data, predictor.names))
        known, result = predictor.is_known(block), np.full(len(block), np.nan)
        if known.any():
            result[known] = predictor(block.take(known))[PROPENSITY]
        return result

    @entry_point
    def policy_effect(self, data: Data, change: Mapping[str, Any], *, by: Any = None) -> Any:
        """Estimate the policy-relevant treatment effect (Heckman and Vytlacil 2005).

        It is the change in the mean outcome over the rows of `data`, divided by that in the share
        treated. The policy must change only who is treated.

        Parameters
        ----------
        data : frame, stream or Arrays
            Its weights and clusters are used as in the fit.
        change : dict
            By instrument: a number to add, a pair (from, to), or a function that is given the data
            as a pandas frame and returns the new values. The key "propensity" changes the chance
            of treatment itself, and a function is then given a frame with that one column.
        by : str, list of str or array, optional
            Any columns of `data`, or a label for each row, for an estimate in each group.

        Returns
        -------
        MovedEffect or MovedGroupEffects
            The estimate, or with `by` one for each group, with `share_moved` and `outside_support`.

        Examples
        --------
        >>> data = fi.simulate.roy(100_000, rng=0).data  # MTE(u) = 2 − 3u + 1.5u²
        >>> fit = fi.marginal_treatment_effect("y ~ c + [x ~ w]", data, rng=0)
        >>> round(fit.policy_effect(data, {"propensity": (0.2, 0.6)}).estimate, 1)
        1.1
        """
        own = self._averager
        policy = read_policy(change, own.layout, own.reader.table(data), own.predictor)
        title = f"Policy-relevant treatment effect of {policy.label}"
        question = Question(title, policy.label, "policy effect", (PER_PERSON,))
        return own.average(self, data, policy, question, by)

    @entry_point
    def average_effect(
        self,
        data: Data,
        change: Mapping[str, Any] | None = None,
        *,
        by: Any = None,
        among: Literal["treated", "untreated"] | None = None,
    ) -> Any:
        """Estimate the average treatment effect over the rows of `data`, or in their groups.

        Parameters
        ----------
        data, by
            As for `policy_effect`.
        change : dict, optional
            It is here for code that passes it to every fit. It can only take the treatment from its
            first value to its second, as in ``{"x": (0, 1)}``.
        among : "treated" or "untreated", optional
            For the ATT or the ATU.

        Returns
        -------
        MovedEffect or MovedGroupEffects
            The estimate, or with `by` one for each group.

        Examples
        --------
        >>> data = fi.simulate.roy(100_000, rng=0).data  # the effect rises with c
        >>> fit = fi.marginal_treatment_effect("y ~ c + [x ~ w]", data, rng=0)
        >>> bool(fit.average_effect(data, by=data.c > 0, among="treated").equality.pvalue < 0.01)
        True
        """
        label, effect = AMONG[choice("among", among, *AMONG)]
        if change is not None and not self._is_treating(change):
            raise FastIVError(
                f"This average is of the treatment, {self._treatment.describe()}, so leave change "
                "out. For a change in who is treated, use policy_effect."
            )
        title = "Average treatment effect" + (f" on the {among}" if among else "")
        question = Question(title, label, "average treatment effect")
        return self._averager.average(self, data, Policy(effect, label), question, by)

    def _is_treating(self, change: Any) -> bool:
        """Return whether a change takes the treatment from its first value to its second."""
        if not isinstance(change, Mapping) or len(change) != 1:
            return False
        treatment, ((name, how),) = self._treatment, change.items()
        if not isinstance(how, list | tuple) or len(how) != 2:
            return False
        is_named = name in {treatment.name, *columns_of(self._averager.layout, treatment.name)}
        has_labels = tuple(map(level_label, how)) == treatment.labels
        return is_named and (has_labels or list(how) == [treatment.low, treatment.high])

    def _levels(self) -> dict[str, float]:
        return {"ATE": self.effects.params["ATE"]}

    def _lead(self) -> list[str | pd.DataFrame]:
        effects = self.effects._table().drop(columns=["statistic", "pvalue"])
        return [effects, *super()._lead()]

    def _own_facts(self) -> Facts:
        no_flatness_test = "no test: the propensity has too few values, given the controls"
        return (
            ("Support", "{:.3f} to {:.3f}".format(*self.support)),
            ("Effective parameters", f"{self.effective_parameters:.1f}"),
            ("Flatness", _describe("χ²", self.flatness) or no_flatness_test),
            ("Overidentification", _describe("J", self.overidentification)),
        )

    def _rows_for_table(self) -> pd.DataFrame:
        return self.effects.tidy()

    def _statistics(self) -> dict[str, Any]:
        flatness = self.flatness and f"{self.flatness.pvalue:.3f}"
        return {**super()._statistics(), "Flatness p-value": flatness}


def _describe(symbol: str, test: TestResult | None) -> str:
    if test is None:
        return ""
    pvalue, df = describe_pvalue(test.pvalue), round(test.df or 0, 1)
    return f"{symbol} = {test.statistic:.1f} on {df:g} degrees of freedom ({pvalue})"
