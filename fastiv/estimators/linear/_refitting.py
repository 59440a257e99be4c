"""A linear model in the form in which it can be fitted afresh from its clusters' moments."""

from dataclasses import dataclass, replace

import numpy as np

from ..._checks import MAX_COLUMNS
from ..._errors import FastIVError
from ..._types import Floats
from ...bases.design import Design
from ...bases.placing import indicator_axis
from ...moments.gram import mean_products
from ...moments.span import Span
from ...rows.clusterings import nested_factors
from ...rows.levels import code_count
from ...rows.sample import Sample
from ...solvers.projection import orthonormal, orthonormal_residuals


def crossing_factors(sample: Sample) -> list[str]:
    """Return the absorbed factors whose levels do not each lie within one cluster."""
    return [name for name in sample.layout.absorbed if name not in nested_factors(sample)]


def refitted_size(sample: Sample, span: Span) -> int:
    dummies = sum(code_count(sample, name) for name in crossing_factors(sample))
    return span.design.full_size + dummies


def too_large(sample: Sample, size: int, task: str) -> FastIVError:
    """Return the refusal of a `task`, which is a sentence with places for {columns} and {units}."""
    factors = " and ".join(map(sample.layout.absorbed_label, crossing_factors(sample)))
    cause = f", with dummies for {factors}, whose levels do not lie within clusters"
    task = task.format(columns=f"{size:,} columns", units=sample.describe_sampling_units())
    return FastIVError(
        f"{task}{cause if factors else ''}. That is too much. Absorb a large factor and "
        "cluster by it, or use cov='robust'."
    )


@dataclass(frozen=True, eq=False)
class Refitting:
    """A linear model with dummies for the fixed effects that cross its clusters.

    Effects that are nested within clusters do not change when a cluster is left out or its errors
    change sign, so they stay absorbed. Any others do change.
    """

    sample: Sample  # with only the nested effects absorbed
    span: Span
    design: Design  # the span's, then those dummies
    gram: Floats

    @classmethod
    def of(cls, sample: Sample, span: Span) -> "Refitting":
        layout, design, crossing = sample.layout, span.design, crossing_factors(sample)
        if not crossing:
            return cls(sample, span, design, span.gram)
        assert refitted_size(sample, span) <= MAX_COLUMNS
        nested = {name: own for name, own in layout.absorbed.items() if name not in crossing}
        inner = replace(sample, layout=replace(layout, absorbed=nested))
        for name in crossing:
            design += Design.of((indicator_axis(name, np.arange(float(code_count(sample, name)))),))
        gram = mean_products(inner, design)
        _check_digits(sample, span, gram, crossing)
        return cls(inner, span, design, gram)

    def padded(self, variables: Floats) -> Floats:
        """Express some of the span's variables on the design."""
        return np.pad(variables, ((0, len(self.gram) - len(variables)), (0, 0)))

    def dummies(self) -> Floats:
        """Return an orthonormal basis for the dummies of the effects that are not nested.

        Only the constant is partialled out of them, so that every slope keeps its meaning.
        """
        own = np.eye(len(self.gram))[:, len(self.span.gram) :]
        constant = orthonormal(self.gram, self.padded(self.span.regressors[:, :1]))
        return orthonormal_residuals(self.gram, own, constant)

    def exogenous(self) -> Floats:
        """Return the exogenous regressors, and then those dummies."""
        return np.hstack([self.padded(self.span.exogenous), self.dummies()])


def _check_digits(sample: Sample, span: Span, gram: Floats, crossing: list[str]) -> None:
    """Raise an error if partialling out the dummies would cancel too many significant digits.

    Unlike absorbed effects, dummies are removed from the variables' cross products, and not from
    their values.
    """
    columns = np.hstack([span.regressors, span.instruments])
    own = gram[: len(span.gram), : len(span.gram)]
    within, total = (np.sum(columns * (matrix @ columns), axis=0) for matrix in (span.gram, own))
    if ((within > 0) & (within < 1e-9 * total)).any():
        factors = " and ".join(map(sample.layout.absorbed_label, crossing))
        raise FastIVError(
            f"The effects of {factors} leave a variable too few digits for this covariance. "
            "Subtract its mean in each of their levels first, or use cov='robust'."
        )
