import numpy as np

import fastiv as fi


def test_singular_values_of_horowitz_example_3_1():
    design = fi.simulate.horowitz(400_000, rng=0)
    found = fi.ill_posedness(design.formula, design.data, basis=fi.Cosine(5))
    np.testing.assert_allclose(
        found.singular_values, [1, *(0.2**0.5 / np.arange(1, 5) ** 2)], atol=0.005
    )
    assert found.measure == 1 / found.singular_values[-1]
    line = fi.sieve_iv(design.formula, design.data, basis=fi.Legendre(2))
    np.testing.assert_allclose(line.curve([0.2, 0.8]), [0.2, 0.8], atol=0.003)


def test_a_small_sample_gets_a_smaller_basis(real):
    found = fi.ill_posedness("ltotqty ~ mon + tues + [lavgprc ~ wave2 + wave3]", real("fish"))
    assert len(found.singular_values) >= 4 and (found.singular_values > 0).all()
