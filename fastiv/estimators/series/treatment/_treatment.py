"""Read a model with one binary treatment, and put a leave-out fit in place of many instruments."""

from dataclasses import dataclass
from functools import partial

from ...._errors import FastIVError, IdentificationError
from ...._types import Cluster, Data, Floats, PanelColumns
from ....formulas.reading import Model, read_sample, require_bracket
from ....inference.many_instruments.leave_out import LeaveOut, can_leave_out, leave_out
from ....quasi_bayes import specification as spec
from ....rows.blocks import Block, Layout
from ....rows.categories import level_label
from ....rows.sample import Sample
from ....sources.sampling import is_two_way

TREATED = " treated"  # the column that is one for the treated rows, and zero for the others


@dataclass(frozen=True)
class Treatment:
    """A regressor with two values. The higher one, or the second level, is the treatment."""

    name: str
    low: float
    high: float
    labels: tuple[str, str]  # of those two

    @classmethod
    def of(cls, sample: Sample) -> "Treatment":
        layout = sample.layout
        if not layout.endogenous or not (layout.excluded or layout.instrument_factors):
            raise IdentificationError(
                "A marginal treatment effect needs a treatment and an excluded instrument, as in "
                "'y ~ [x ~ w]'."
            )
        name, *others = sorted(layout.regressors, key=lambda own: own not in layout.endogenous)
        if others:
            raise FastIVError(
                f"marginal_treatment_effect takes one regressor, the treatment, but the bracket "
                f"also has {others[0]!r}. Make it a control, whose coefficient may differ with "
                "the treatment, or use smooth_iv."
            )
        values = sample.few_values(name)
        if values is None or len(values) != 2:
            count = "many" if values is None else len(values)
            raise FastIVError(
                f"{name!r} has {count} values, and a treatment must have two. Use smooth_iv."
            )
        levels = layout.levels.get(name)
        first, second = (level_label(levels[int(v)]) if levels else f"{v:.10g}" for v in values)
        return cls(name, values[0], values[1], (first, second))

    def indicator(self, block: Block) -> Floats:
        values = block[self.name]
        return values if (self.low, self.high) == (0, 1) else 1.0 * (values == self.high)

    def __call__(self, block: Block) -> Block:
        return block.with_columns({TREATED: self.indicator(block)})

    def share(self, sample: Sample) -> float:
        return (sample.mean(self.name) - self.low) / (self.high - self.low)

    def describe(self) -> str:
        return f"{self.name} = {self.labels[1]}, against {self.labels[0]}"


@dataclass(frozen=True, eq=False)
class TreatmentSample:
    sample: Sample  # with the column TREATED, and with any leave-out fit as its instrument
    treatment: Treatment
    written: Layout  # as the formula has it
    leave_out: LeaveOut | None


def read_treatment(
    model: Model, data: Data | None, weights: str | None, cluster: Cluster, panel: PanelColumns
) -> TreatmentSample:
    read = partial(read_sample, model, data, weights, cluster, panel, absorbs=True)
    has_two_ways = is_two_way(cluster)
    sample = read(most_dummies=None if has_two_ways else spec.MOST_FITTED_INSTRUMENTS)
    require_bracket(sample)
    layout, treatment = sample.layout, Treatment.of(sample)
    is_many = layout.column_count(layout.excluded) > spec.MOST_FITTED_INSTRUMENTS
    is_left_out = (is_many or layout.instrument_factors) and can_leave_out(sample, None)
    found = leave_out(sample) if is_left_out else None
    sample = found.sample if found else sample
    return TreatmentSample(sample.extended(treatment), treatment, layout, found)
