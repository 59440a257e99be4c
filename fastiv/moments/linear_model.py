"""The moments of a model in which every variable enters linearly."""

from typing import NamedTuple

import numpy as np

from .._errors import FastIVError, IdentificationError
from ..bases.design import Design
from ..bases.linear_terms import INTERCEPT, NOTHING, Linear, linear_terms
from ..bases.sieve import Sieve, centred_outcome, check_rows
from ..formulas.reading import require_bracket
from ..rows.sample import Sample
from .gram import Moments, accumulate
from .span import Span


class LinearModel(NamedTuple):
    moments: Moments
    # The bracket's two sides, each led by the constant if there is one.
    regressors: Linear
    instruments: Linear

    def span(self) -> Span:
        moments, regressors, instruments = self
        sieve, unit = moments.sieve, np.eye(len(moments.gram))
        linear = regressors + sieve.controls
        endogenous = set(regressors.labels) - set(instruments.labels)
        return Span(
            design=sieve.instruments + sieve.right + Design.of(sieve.outcome),
            gram=moments.gram,
            linear=linear,
            regressors=unit[:, moments.right],
            instruments=unit[:, : instruments.size],
            outcome=unit[:, -1],
            endogenous=np.array([label in endogenous for label in linear.labels]),
        )


def linear_moments(sample: Sample, *, many: bool = False) -> LinearModel:
    """With `many`, the instruments may outnumber the rows."""
    layout = sample.layout
    if layout.regressors or layout.instruments:
        require_bracket(sample, nonparametric=False)
    constant = INTERCEPT if layout.intercept else NOTHING
    regressors = constant + linear_terms(sample, layout.regressors)
    instruments = constant + linear_terms(sample, layout.instruments)
    controls = linear_terms(sample, layout.controls, controls=True, saturate=not layout.intercept)
    if not regressors.size + controls.size:
        raise FastIVError("The model has no regressors.")
    if instruments.size < regressors.size:
        raise IdentificationError(
            f"The regressors {', '.join(layout.endogenous)} need at least as many instruments; "
            f"there are {regressors.size - instruments.size} too few."
        )
    check_rows(sample, (regressors if many else instruments).size + controls.size)
    sieve = Sieve(regressors.design, instruments.design, controls, centred_outcome(sample))
    return LinearModel(accumulate(sample, sieve), regressors, instruments)
