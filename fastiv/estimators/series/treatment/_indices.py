"""The linear probability model, and the flexible functions of its indices that later stages use.

With π its coefficients, W the instruments and c the controls, the indices are

    W′π,    W′π + c′π + fixed effects,    c′π + fixed effects.

An index's *bends* are its powers. Those of the first two free the propensity from the form of its
link. Those of the third are further controls, so that the instruments identify the curve, and not
the controls' linear form. The fixed effects in an index are shrunk by their noise. The second
leaves out those of small levels, whose noise it would fit.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...._errors import IdentificationError
from ...._types import Floats
from ....bases.design import Column, Design
from ....bases.linear_terms import Linear
from ....diagnostics.first_stage import FirstStage, linear_stage
from ....moments.collinearity import screen
from ....moments.fixed_effects.effects import effects_of
from ....moments.gram import accumulate, linear_gram
from ....moments.linear_model import LinearModel, linear_moments
from ....moments.variables import Variables
from ....quasi_bayes import specification as spec
from ....rows.blocks import Block
from ....rows.sample import Sample
from ....solvers.projection import project
from ._shrinkage import Shrinkage
from ._treatment import Treatment, TreatmentSample

# The first stage's fit less that on the controls alone: the instrument of two-stage least squares.
INSTRUMENT = " the instruments' net fit"
OF_INSTRUMENTS = " the instruments' index"
OF_ALL = " the whole index"
OF_CONTROLS = " the controls' index"
BENT = OF_INSTRUMENTS, OF_ALL, OF_CONTROLS
WITH_EFFECTS = " the controls' index as it stands"  # a control of its own, beside fixed effects
CLOSELY_COLLINEAR = 1e-4  # the share of a control's mean square that the earlier ones leave
NEGLIGIBLE = 1e-12  # a variance of a probability


@dataclass(frozen=True, eq=False)
class Bends:
    """A step that adds the powers of some indices to a block."""

    counts: dict[str, int]

    @property
    def design(self) -> Design:
        powers = ((index, k) for index, count in self.counts.items() for k in range(1, count + 1))
        return Design.of(*(Column(_power_name(*own)) for own in powers))

    def __call__(self, block: Block) -> Block:
        columns = {}
        for index, count in self.counts.items():
            power = block[index]
            for k in range(2, count + 1):
                columns[_power_name(index, k)] = power = power * block[index]
        return block.with_columns(columns)


def _power_name(index: str, power: int) -> str:
    return index if power == 1 else f"{index} to the power {power}"


@dataclass(frozen=True, eq=False)
class Indices:
    """A step that adds the standardised indices to a block.

    Those that get bends are squeezed into (−1, 1), so that a far row has no great leverage.
    """

    variables: dict[str, Variables]

    def __call__(self, block: Block) -> Block:
        columns = {name: own(block)[:, 0] for name, own in self.variables.items()}
        for index in (columns[name] for name in BENT if name in columns):
            index /= np.sqrt(4 + index * index)
        return block.with_columns(columns)


class LinearProbability(NamedTuple):
    design: Design  # the constant, the instruments and the controls
    controls: Linear  # those that are not redundant
    stage: FirstStage  # for the instruments' strength
    indices: Indices
    propensity_bends: Bends
    control_bends: Bends
    shrinkage: Shrinkage | None  # of any fixed effects
    share_treated: float


class _Index(NamedTuple):
    """A combination of the linear model's design, less the fixed effects of another one."""

    combination: Floats
    subtracted: Floats
    variance: float
    has_effects: bool = False  # whether that leaves it the first stage's fixed effects


def linear_probability(read: TreatmentSample, *, is_flexible: bool) -> LinearProbability:
    """Regress the treatment on the instruments and the controls.

    Unless the model `is_flexible`, it has no shrinkage, and no bends but a leave-out fit's.
    """
    sample, treatment = read.sample, read.treatment
    model = _with_separated_controls(sample, linear_moments(sample))
    span, controls = model.span(), model.moments.sieve.controls
    stage = linear_stage(sample, span, span.instruments)
    found, with_effects, residual_variance = _indices(sample, treatment, model)
    if found[INSTRUMENT].variance < NEGLIGIBLE:
        raise IdentificationError(
            f"The instruments do not move {treatment.name} at all, given the controls. Use another "
            "instrument, or fewer controls."
        )
    shrinkage = None
    if is_flexible and sample.layout.absorbed:
        shrinkage = Shrinkage.of(sample, residual_variance)
        if shrinkage.error_variance < spec.MOST_LEVEL_ERROR**2:
            found[OF_ALL] = with_effects
        for name in [name for name, own in found.items() if own.has_effects]:
            variance = found[name].variance - shrinkage.lost_variance
            found[name] = found[name]._replace(variance=variance)

    counts = _bend_counts(sample, stage, found) if is_flexible else {}
    if read.leave_out:
        # The judges' means have errors of their own, which reach the covariance through these.
        counts[OF_INSTRUMENTS] = max(counts.get(OF_INSTRUMENTS, 0), spec.LEAVE_OUT_BENDS)
        stage = replace(stage, classical=read.leave_out.classical_f)
    if shrinkage and OF_CONTROLS in counts:
        counts[WITH_EFFECTS], found[WITH_EFFECTS] = 1, found[OF_CONTROLS]
    used = {name: found[name] for name in (INSTRUMENT, *counts)}
    indices = _standardised(sample, model, used, shrinkage)
    of_controls = {name: counts.pop(name) for name in (OF_CONTROLS, WITH_EFFECTS) if name in counts}
    return LinearProbability(
        design=model.moments.sieve.all_instruments,
        controls=controls,
        stage=stage,
        indices=indices,
        propensity_bends=Bends(counts),
        control_bends=Bends(of_controls),
        shrinkage=shrinkage,
        share_treated=treatment.share(sample),
    )


def _with_separated_controls(sample: Sample, model: LinearModel) -> LinearModel:
    """Replace closely collinear controls by their residuals, which leaves digits for the bends."""
    moments, controls = model.moments, model.moments.sieve.controls
    if controls.size < 2:
        return model
    own = slice(-1 - controls.size, -1)
    measure = partial(linear_gram, sample)
    separated, kept = screen(sample, controls, moments.gram[own, own], measure, CLOSELY_COLLINEAR)
    if separated is controls:
        return model
    sieve = replace(moments.sieve, controls=separated.subset(kept))
    return model._replace(moments=accumulate(sample, sieve, screened=False))


def _standardised(
    sample: Sample, model: LinearModel, indices: dict[str, _Index], shrinkage: Shrinkage | None
) -> Indices:
    """Return the step that computes these indices, each scaled to a variance of one."""
    moments, tables = model.moments, {}
    combinations, subtracted, variances, have_effects = (
        np.array(own).T for own in zip(*indices.values(), strict=True)
    )
    scales = variances**-0.5
    if sample.layout.absorbed:
        tables = effects_of(sample, moments.design).of(moments.design, subtracted * scales)
    if shrinkage:
        tables = shrinkage.added_to(tables, have_effects * scales)
    design, variables = moments.sieve.all_instruments, {}
    coefficients = combinations[moments.instrument_columns] * scales
    for k, name in enumerate(indices):
        effects = {
            factor: table[:, [k]] for factor, table in tables.items() if subtracted[:, k].any()
        }
        used = np.union1d(0, np.flatnonzero(coefficients[:, k]))  # the constant, if nothing else
        own = design.subset(used).without_unused()
        variables[name] = Variables(own, coefficients[used, k, None], effects)
    return Indices(variables)


def _indices(
    sample: Sample, treatment: Treatment, model: LinearModel
) -> tuple[dict[str, _Index], _Index, float]:
    """Return the indices, each with mean zero; the whole one again, with the fixed effects; and the
    variance of the model's residual."""
    moments, count = model.moments, model.instruments.size
    gram, raw, unit = moments.gram, moments.raw_metric, np.eye(len(moments.gram))

    def centred(variable: Floats) -> Floats:
        return variable - unit[0] * (gram[0] @ variable)

    step = 1 if treatment.name in sample.layout.levels else treatment.high - treatment.low
    treated = centred(unit[count + 1] / (model.regressors.scales[1] * step))
    regressors = unit[:, moments.instrument_columns]
    fitted = project(gram, treated, regressors)
    partialled = fitted - project(gram, treated, np.delete(regressors, slice(1, count), axis=1))
    of_instruments = centred(np.where(np.arange(len(gram)) < count, fitted, 0))
    of_controls, nothing = fitted - of_instruments, np.zeros(len(gram))
    between_levels = treated @ (raw - gram) @ treated

    def with_effects(index: Floats) -> _Index:
        variance = between_levels + index @ gram @ index
        return _Index(index, index - treated, variance, has_effects=True)

    indices = {
        INSTRUMENT: _Index(partialled, partialled, partialled @ gram @ partialled),
        OF_INSTRUMENTS: _Index(of_instruments, nothing, of_instruments @ raw @ of_instruments),
        OF_ALL: _Index(fitted, nothing, fitted @ raw @ fitted),
        OF_CONTROLS: with_effects(of_controls),
    }
    return indices, with_effects(fitted), float((treated - fitted) @ gram @ (treated - fitted))


def _bend_counts(sample: Sample, stage: FirstStage, indices: dict[str, _Index]) -> dict[str, int]:
    """Return how many bends each index gets.

    The propensity's are so few that their many-instrument bias is slight.
    """
    (classical_f,) = stage.classical.values()
    instruments = stage.orthonormal_instruments(0).shape[1]
    concentration = instruments * max(classical_f - 1, 0) * sample.approximate_size / sample.nobs
    count = min(int(np.sqrt(concentration) / spec.MU_PER_BEND), spec.MOST_PROPENSITY_BENDS)
    has_controls = bool(indices[OF_CONTROLS].variance > NEGLIGIBLE)
    is_whole_new = bool(sample.layout.controls) or indices[OF_ALL].has_effects
    counts = {
        OF_INSTRUMENTS: count,
        OF_ALL: count * is_whole_new,
        OF_CONTROLS: spec.CONTROL_BENDS * has_controls,
    }
    return {name: own for name, own in counts.items() if own}
