"""How a fit's coefficients depend on the rows of the sample that it was fitted to."""

from dataclasses import dataclass

import numpy as np

from ..._types import Floats
from ...bases.sieve import Sieve
from ...rows.sample import Sample

Fingerprint = dict[str, Floats]


def fingerprint(sample: Sample) -> Fingerprint:
    """Summarise each column well enough to tell whether a sample is the one that was fitted."""
    layout = sample.layout
    bracket = (*layout.regressors, *layout.instruments)
    names = (layout.outcome, *bracket, *layout.controls, *layout.absorbed)
    return {name: _column_summary(sample, name) for name in names}


def _column_summary(sample: Sample, name: str) -> Floats:
    low, high = sample.range(name)
    return np.array([sample.nobs, low, high, sample.mean(name) - low])


@dataclass(frozen=True, eq=False)
class Influence:
    """The error in θ is `matrix` @ the mean of (instruments × residual − `means`)."""

    fingerprint: Fingerprint
    sieve: Sieve
    scored_at: Floats  # the sieve's coefficients that give the residual
    matrix: Floats
    means: Floats
    # The sandwich within θ's covariance, if it may be from other residuals, such as a pilot's.
    sandwich: Floats | None = None

    def is_of(self, sample: Sample) -> bool:
        """Return whether a sample has the fit's own rows, with all their columns."""
        return all(
            name in sample.profile.extents
            and np.allclose(_column_summary(sample, name), summary, 1e-9, 0)
            for name, summary in self.fingerprint.items()
        )


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """If E[u | w] is not zero, θ moves by `response` @ the mean of instruments × E[u | w]."""

    response: Floats
    instrument_gram: Floats

    def of(self, direction: Floats) -> float:
        """Return the most that a combination of θ moves, for an E[u | w] of unit mean square."""
        on_moments = direction @ self.response
        return float(np.sqrt(max(on_moments @ self.instrument_gram @ on_moments, 0)))
