"""The moments of a model in which every variable enters linearly."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._errors import FastIVError, IdentificationError, warn
from .._types import Floats
from ..bases.linear_terms import INTERCEPT, NOTHING, Linear, linear_terms
from ..bases.sieve import Sieve, centred_outcome, check_rows
from ..formulas.reading import require_bracket
from ..rows.sample import Sample
from .collinearity import independent_columns, screen
from .fixed_effects.absorbed import describe_effects, listed
from .gram import Moments, accumulate, linear_gram
from .span import Span


class LinearModel(NamedTuple):
    moments: Moments
    # The bracket's regressors and instruments, each led by the constant if there is one.
    regressors: Linear
    instruments: Linear

    def exogenous(self) -> Floats:
        """Return the matrix that selects the exogenous regressors from [instruments, controls]."""
        shared = [label in self.regressors.labels for label in self.instruments.labels]
        both = np.append(shared, np.ones(self.moments.sieve.controls.size)).astype(bool)
        return np.eye(len(both))[:, both]

    def span(self) -> Span:
        moments, regressors, instruments = self
        sieve, unit = moments.sieve, np.eye(len(moments.gram))
        linear = regressors + sieve.controls
        endogenous = {*regressors.labels} - {*instruments.labels}
        return Span(
            design=moments.design,
            gram=moments.gram,
            linear=linear,
            regressors=unit[:, moments.regressor_columns],
            instruments=unit[:, : instruments.size],
            outcome=unit[:, -1],
            endogenous=np.array([label in endogenous for label in linear.labels]),
        )


def linear_moments(sample: Sample, *, many: bool = False) -> LinearModel:
    """Compute the moments of a linear IV model. With `many`, instruments may outnumber the rows."""
    layout = sample.layout
    if layout.regressors or layout.instruments:
        require_bracket(sample, nonparametric=False)
    controls = linear_terms(sample, layout.controls)
    sample = _with_one_constant(sample, controls)
    constant = INTERCEPT if layout.intercept else NOTHING
    sides = [linear_terms(sample, names) for names in (layout.regressors, layout.instruments)]
    regressors, instruments = (constant + side for side in sides)
    if regressors.size + controls.size <= bool(layout.absorbed):
        raise FastIVError("The model has no regressors.")
    if instruments.size < regressors.size:
        raise IdentificationError(
            f"The regressors {', '.join(layout.endogenous)} need at least as many instruments; "
            f"there are {regressors.size - instruments.size} too few."
        )
    check_rows(sample, (regressors if many else instruments).size + controls.size)
    sieve = Sieve(regressors.design, instruments.design, controls, centred_outcome(sample))
    shared = [name for name in layout.regressors if name in layout.instruments]
    exempt = shared if len(layout.regressors) > 1 else []
    moments = accumulate(sample, sieve, may_be_absorbed=exempt)
    if exempt and (layout.absorbed or moments.sieve.controls.size):
        moments, regressors, instruments = _without_absorbed_regressors(
            sample, LinearModel(moments, regressors, instruments)
        )
        sides = [side.subset(range(constant.size, side.size)) for side in (regressors, instruments)]
    if many:  # the ridge penalises the instruments as they stand
        return LinearModel(moments, regressors, instruments)

    ends = (instruments.size + regressors.size, instruments.size)
    conditioned = []
    for side, end in zip(sides, ends, strict=True):
        columns = slice(end - side.size, end)
        conditioned.append(_well_conditioned(sample, side, moments.gram[columns, columns]))
    if conditioned != sides:
        regressors, instruments = (constant + side for side in conditioned)
        sieve = replace(moments.sieve, regressors=regressors.design, instruments=instruments.design)
        moments = accumulate(sample, sieve, screened=False)
    return LinearModel(moments, regressors, instruments)


def _without_absorbed_regressors(sample: Sample, model: LinearModel) -> LinearModel:
    """Drop, with a warning, the exogenous regressors that the effects or the controls absorb."""
    moments, regressors, instruments = model
    gram, raw = moments.regressor_gram, moments.raw_metric.diagonal()[moments.regressor_columns]
    first = int(sample.layout.intercept)
    given = np.r_[:first, regressors.size : len(gram)]
    residuals = np.eye(len(gram), regressors.size)
    residuals[given] -= np.linalg.solve(gram[np.ix_(given, given)], gram[given, : regressors.size])
    is_absorbed = np.sum(residuals * (gram @ residuals), axis=0) <= 1e-13 * raw[: regressors.size]
    pairs = list(zip(regressors.labels, is_absorbed, strict=False))[first:]
    lost = [label for label, flag in pairs if flag and label in instruments.labels]
    if not lost:
        return model
    cause = describe_effects(sample) if sample.layout.absorbed else "the controls"
    if len(lost) == len(pairs):
        raise IdentificationError(f"The regressors {listed(lost)} are all absorbed by {cause}.")
    warn(f"Dropped as absorbed by {cause}: {listed(lost)}.")
    kept_instruments, kept_regressors = (
        [j for j, label in enumerate(side.labels) if label not in lost]
        for side in (instruments, regressors)
    )
    places = np.r_[
        kept_instruments,
        instruments.size + np.array(kept_regressors),
        instruments.size + regressors.size : len(moments.gram),
    ]
    regressors, instruments = (
        regressors.subset(kept_regressors),
        instruments.subset(kept_instruments),
    )
    sieve = replace(moments.sieve, regressors=regressors.design, instruments=instruments.design)
    return LinearModel(moments.among(sieve, places), regressors, instruments)


def _with_one_constant(sample: Sample, controls: Linear) -> Sample:
    """Omit a base level from the bracket's categories if numeric controls span the constant."""
    layout = sample.layout
    bracket = {*layout.regressors, *layout.instruments} - {*layout.controls}
    full = {n: c for n, c in layout.categories.items() if n in bracket and c.spans_constant}
    if layout.intercept or not full or not controls.size:
        return sample
    gram = linear_gram(sample, controls + INTERCEPT)
    if controls.size in independent_columns(gram, np.diag(gram)):
        return sample
    reduced = {name: category.without_constant() for name, category in full.items()}
    return replace(sample, layout=replace(layout, categories={**layout.categories, **reduced}))


def _well_conditioned(sample: Sample, side: Linear, gram: Floats) -> Linear:
    """Replace nearly collinear regressors or instruments by their residuals on earlier columns.

    The exogenous columns go first, so that no other column is mixed into them.
    """
    layout = sample.layout
    if side.size < 2:
        return side
    shared = set(layout.regressors) & set(layout.instruments)
    order = np.argsort([owner not in shared for owner in side.owners], kind="stable")
    ordered, measure = side.subset(order), partial(linear_gram, sample)
    found = screen(sample, ordered, gram[np.ix_(order, order)], measure, threshold=1e-10).linear
    return side if found is ordered else found.subset(np.argsort(order))
