"""The posterior against the mixture written out member by member."""

from itertools import product

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

from fastiv.quasi_bayes.posterior import LinearModel
from fastiv.quasi_bayes.prior import Part, Prior
from tests.dense import close, errors
from tests.dense_smooth import mixture


def random_prior(rng, parts, candidates, amplitudes, lines=1, size=5):
    """Parts that share their line among the candidates, and one coefficient with no prior."""
    made = tuple(
        Part(
            slice(k * size, (k + 1) * size),
            np.repeat(rng.normal(size=(1, size, lines)), candidates, axis=0),
            rng.normal(size=(candidates, size, size)) / np.arange(1, size + 1) ** 2,
        )
        for k in range(parts)
    )
    free = np.eye(parts * size + 1)[:, -1:]
    return Prior(free, made, np.geomspace(0.1, 3, amplitudes), 0.2 + rng.random(amplitudes))


def members(prior):
    each = [
        [
            (chance, line, tau**2 * root @ root.T)
            for line, root in zip(part.lines, part.roots, strict=True)
            for tau, chance in zip(prior.amplitudes, prior.weights, strict=True)
        ]
        for part in prior.parts
    ]
    for picks in product(*each):
        chances, lines, covariances = zip(*picks, strict=True)
        yield np.prod(chances), block_diag(*lines, 1), block_diag(*covariances, 0)


def both(rng, prior, moments, noise):
    operator = rng.normal(size=(moments, len(prior.free)))
    target = operator @ rng.normal(size=len(prior.free)) + noise * rng.normal(size=moments)
    operator, target = operator / noise, target / noise
    influence, covariance = mixture(operator, target, members(prior))
    return LinearModel(operator, target, prior).posterior(), influence, covariance, target


@given(
    seed=st.integers(0, 10**6),
    shape=st.sampled_from([(1, 1, 1), (1, 3, 4), (3, 1, 1)]),
    lines=st.integers(0, 1),
    moments=st.sampled_from([4, 6, 30]),
    noise=st.sampled_from([0.1, 1, 20]),
)
def test_one_part_or_one_member_is_exact(seed, shape, lines, moments, noise):
    rng = np.random.default_rng(seed)
    prior = random_prior(rng, *shape, lines)
    found, influence, covariance, target = both(rng, prior, moments, noise)
    close(found.influence, influence)
    close(found.mean, influence @ target)
    close(found.covariance, covariance)


def test_mixing_two_parts_in_turn_comes_close_and_is_wider_on_average():
    rng, shifts, ratios = np.random.default_rng(0), [], []
    for _ in range(20):
        found, influence, covariance, target = both(rng, random_prior(rng, 2, 2, 5), 20, 1)
        exact = errors(np.eye(11), covariance)
        shifts.append(np.abs(found.mean - influence @ target) / exact)
        ratios.append(errors(np.eye(11), found.covariance) / exact)
    assert np.mean(shifts) < 0.1
    assert np.min(ratios) > 0.8 and 1 < np.mean(ratios) < 1.1
