import numpy as np
import pytest
from scipy.stats import chi2

from fastiv.inference.reference_laws import weighted_chi_square_tail


@pytest.mark.parametrize("degrees_of_freedom", [1, 2, 5, 40, 300])
@pytest.mark.parametrize("tail", [1 - 1e-9, 0.99, 0.6, 0.4, 0.05, 1e-4, 1e-12, 1e-100])
def test_equal_weights_give_the_chi_square_law(degrees_of_freedom, tail):
    assert weighted_chi_square_tail(
        3 * chi2.isf(tail, degrees_of_freedom), np.full(degrees_of_freedom, 3.0)
    ) == pytest.approx(tail, rel=1e-7)


@pytest.mark.parametrize("statistic", [1e-6, 0.5, 3, 10, 60, 1e4, 1e300])
def test_paired_weights_give_a_mixture_of_exponentials(statistic):
    weights = np.array([1, 0.3, 0.01, 1e-5])
    terms = [
        np.prod(w / (w - np.delete(weights, k))) * np.exp(-statistic / (2 * w))
        for k, w in enumerate(weights)
    ]
    found = weighted_chi_square_tail(statistic, np.repeat(weights, 2))
    assert found == pytest.approx(sum(terms), rel=1e-7) and 0 <= found <= 1
