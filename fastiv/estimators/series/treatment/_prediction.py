"""The propensity of new rows."""

from dataclasses import dataclass

import numpy as np

from ....rows.blocks import Block
from ....rows.levels import absorbed_levels, level_weights
from ....rows.passes import Step
from ....rows.sample import Sample
from ._indices import LinearProbability
from ._propensity import Propensity
from ._treatment import TreatmentSample


@dataclass(frozen=True, eq=False)
class Predictor:
    """A step that adds to a block the propensity and all the columns that it is made from."""

    names: tuple[str, ...]  # the model's columns that it reads
    fitted_codes: dict[str, np.ndarray]  # for each category, marks for the levels that had rows
    steps: tuple[Step, ...]

    @classmethod
    def of(
        cls, read: TreatmentSample, linear: LinearProbability, propensity: Propensity
    ) -> "Predictor":
        layout = read.written
        terms = layout.with_multipliers((*layout.excluded, *layout.controls))
        factors = (*layout.absorbed, *layout.instrument_factors)
        marks = _fitted_codes(read.sample, terms)
        steps: tuple[Step, ...] = (
            linear.indices,
            linear.propensity_bends,
            propensity,
            linear.control_bends,
        )
        steps = (read.leave_out.for_new_rows, *steps) if read.leave_out else steps
        return cls((*terms, *factors), marks, steps)

    def is_known(self, block: Block) -> np.ndarray:
        """Mark the complete rows whose levels all had rows in the fit."""
        known = block.usable()
        for name, marks in self.fitted_codes.items():
            codes = np.nan_to_num(block[name]).astype(np.intp)
            known &= np.append(marks, False).take(codes, mode="clip")
        return known

    def __call__(self, block: Block) -> Block:
        for step in self.steps:
            block = step(block)
        return block


def _fitted_codes(sample: Sample, terms: tuple[str, ...]) -> dict[str, np.ndarray]:
    layout, extents = sample.layout, sample.profile.extents
    weights = {name: counts[0] for name in terms if (counts := extents[name].counts) is not None}
    if layout.absorbed:
        levels = absorbed_levels(sample)
        weights |= zip(levels.names, levels.weights, strict=True)
    if judges := tuple(layout.instrument_factors):
        weights |= zip(judges, level_weights(sample, judges), strict=True)
    return {name: own > 0 for name, own in weights.items()}
