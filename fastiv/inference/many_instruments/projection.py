"""Least squares on exogenous variables and fixed effects, among them any factors of instruments."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..._errors import IdentificationError, warn
from ..._types import Floats
from ...bases.design import Column, Design
from ...bases.linear_terms import INTERCEPT, NOTHING, Linear, linear_terms
from ...bases.sieve import check_rows
from ...moments.collinearity import screen
from ...moments.fixed_effects.absorbed import describe_effects, listed
from ...moments.gram import linear_gram, mean_products
from ...moments.variables import Variables, pruned, variables
from ...rows.blocks import Block, Layout
from ...rows.levels import absorbed_dummies
from ...rows.sample import Sample
from ...solvers.projection import orthonormal_residuals


@dataclass(frozen=True, eq=False)
class Projection:
    """The regression of some targets on the sample's fixed effects and a set of variables."""

    sample: Sample
    design: Design  # any constant, those variables, and then the targets
    gram: Floats
    basis: Floats  # orthonormal, and spans what the constant and the variables add to the effects
    targets: Floats  # in their own units, less a constant

    @classmethod
    def of(
        cls, sample: Sample, names: tuple[str, ...], targets: Linear, outcomes: tuple[str, ...] = ()
    ) -> "Projection":
        """Regress the `targets` and then the `outcomes` on the columns with these names."""
        layout, given = sample.layout, linear_terms(sample, names)
        constant = INTERCEPT if layout.intercept else NOTHING
        check_rows(sample, constant.size + given.size - 1)
        last = targets.design + Design.of(*(Column(y, sample.mean(y)) for y in outcomes))
        gram = mean_products(sample, (constant + given).design + last)
        own = slice(constant.size, constant.size + given.size)
        varies = np.flatnonzero(gram.diagonal()[own] > layout.intercept * given.means**2 + 1e-16)
        measure = partial(linear_gram, sample)
        candidates = given.subset(varies)
        screened, kept = screen(sample, candidates, gram[own, own][np.ix_(varies, varies)], measure)
        design = (constant + screened.subset(kept)).design + last
        if screened is candidates:
            places = np.r_[: constant.size, constant.size + varies[kept], own.stop : len(gram)]
            gram = gram[np.ix_(places, places)]
        else:
            gram = mean_products(sample, design)

        level, others, of_targets = np.split(
            np.eye(design.size), [constant.size, design.size - last.size], axis=1
        )
        basis = orthonormal_residuals(gram, others, level)
        basis = basis if layout.absorbed else np.hstack([level, basis])
        scales = np.append(targets.scales, np.ones(len(outcomes)))
        return cls(sample, design, gram, basis, of_targets / scales)

    @property
    def rank(self) -> int:
        sample = self.sample
        return self.basis.shape[1] + (absorbed_dummies(sample) + 1 if sample.layout.absorbed else 0)

    @cached_property
    def residuals(self) -> Floats:
        """The targets' residuals, as combinations of the design less its fixed effects."""
        residuals = self.targets - self.basis @ (self.basis.T @ self.gram @ self.targets)
        if self.sample.layout.absorbed:  # which leaves the columns their means
            residuals[0] -= self.gram[0] @ residuals
        return residuals

    def residual_values(self, count: int) -> Variables:
        """Return the first `count` targets' residuals, row by row."""
        return variables(self.sample, *pruned(self.design, self.residuals[:, :count]))


def exogenous_names(layout: Layout) -> tuple[str, ...]:
    return *(name for name in layout.regressors if name in layout.instruments), *layout.controls


def instrument_labels(layout: Layout) -> list[str]:
    """Return the names of the excluded instruments, as the formula has them."""
    factors = (":".join(f"C({name})" for name in own) for own in layout.instrument_factors.values())
    return [*factors, *layout.excluded]


def first_stage(sample: Sample, endogenous: Linear, outcomes: tuple[str, ...] = ()) -> Projection:
    """Regress on all the instruments, with their factors absorbed like the fixed effects."""
    layout = sample.layout
    for name, columns in layout.instrument_factors.items():
        if any(set(columns) <= set(own) for own in layout.absorbed.values()):
            label = "^".join(layout.instrument_factors[name])
            message = f"The instrument {label!r} is absorbed by {describe_effects(sample)}"
            if len(instrument_labels(layout)) == 1:
                raise IdentificationError(f"{message}. Absorb fewer factors, or coarser ones.")
            warn(f"{message}, and adds nothing.")
    if layout.instrument_factors:
        absorbed = {**layout.absorbed, **layout.instrument_factors}
        sample = replace(sample, layout=replace(layout, absorbed=absorbed, intercept=True))
        if absorbed_dummies(sample) + 1 >= sample.nobs:
            raise IdentificationError(
                f"With any fixed effects, {listed(instrument_labels(layout))} has a level for each "
                f"of the {sample.nobs:,} rows, so it fits the regressors exactly "
                "and the result would be least squares. Merge its levels."
            )
    return Projection.of(sample, (*exogenous_names(layout), *layout.excluded), endogenous, outcomes)


def check_excluded(layout: Layout, count: int) -> None:
    """Refuse a first stage whose instruments add `count` dimensions, if that is none."""
    if count < 1:
        raise IdentificationError(
            f"The instrument {listed(instrument_labels(layout))} does not vary apart from the "
            "controls and any fixed effects. Use fewer of those, or another instrument."
        )


def with_instruments(
    sample: Sample, names: list[str], step: Callable[[Block], Block] | None = None
) -> Sample:
    """Return the sample in which these columns are the only excluded instruments.

    The `step` computes them, unless the rows hold them already.
    """
    layout = sample.layout
    shared = (name for name in layout.instruments if name in layout.regressors)
    stored = (*layout.instruments, *layout.instrument_factors)
    layout = replace(layout, instruments=(*names, *shared), replaced_instruments=stored)
    return sample.restricted(step, layout).counted_as(sample)


def with_fitted_values(sample: Sample, endogenous: Linear, stage: Projection) -> Sample:
    """Return the sample in which the first stage's fitted values stand for its instruments.

    Two-stage least squares then has the same estimates and the same covariance.
    """
    residuals = stage.residual_values(endogenous.size)
    own = Variables(endogenous.design, np.diag(1 / endogenous.scales))
    names = [f"fit of {label}" for label in endogenous.labels]
    return with_instruments(sample, names, partial(_with_fits, names, own, residuals))


def _with_fits(names: list[str], own: Variables, residuals: Variables, block: Block) -> Block:
    fitted = own(block) - residuals(block)
    columns: Mapping[str, Floats] = dict(zip(names, np.ascontiguousarray(fitted.T), strict=True))
    return block.with_columns(columns)
