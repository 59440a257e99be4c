"""The controls' moments alone, for a method whose main pass cannot check them for collinearity."""

from .._types import Floats
from ..bases.linear_terms import NOTHING, Linear, linear_terms
from ..bases.sieve import Sieve, centred_outcome, check_rows
from ..rows.sample import Sample
from .gram import accumulate
from .scores import ONE

SMALLEST_CURVE = 4  # the coefficients of a cubic, which stands for a curve that has no basis


def control_moments(sample: Sample) -> tuple[Linear, Floats]:
    """Return the non-redundant controls, and the Gram matrix of [1, controls, outcome]."""
    controls = linear_terms(sample, sample.layout.controls)
    check_rows(sample, controls.size + SMALLEST_CURVE)
    moments = accumulate(sample, Sieve(ONE, ONE, controls, centred_outcome(sample)))
    return moments.sieve.controls, moments.gram[1:, 1:]


def screened_controls(sample: Sample) -> Linear:
    """Return the non-redundant controls. If the model has no controls, no rows are read."""
    return control_moments(sample)[0] if sample.layout.controls else NOTHING
