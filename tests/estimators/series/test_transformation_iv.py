import numpy as np

import fastiv as fi
from tests import dense
from tests.dense import close


def test_transformation_is_two_stage_least_squares_for_the_normalised_regressor():
    data = fi.simulate.transformation(2000, psi=True, rng=0).data
    phi, psi = np.vander(data.y, 4), np.vander(data.z, 4)[:, :3]
    psi -= psi.mean(axis=0)
    instruments = np.hstack([np.vander(data[name], 5) for name in ("x1", "w2", "w3")])
    beta, covariance = dense.two_stage(
        data.x1, regressors := np.column_stack([phi, -psi, -data.x2]), instruments
    )
    fit = fi.transformation_iv(
        "y ~ [x1 + x2 + z ~ x1 + w2 + w3]",
        data,
        nonparametric="z",
        basis=fi.Legendre(4),
        instrument_basis=fi.Legendre(5),
    )
    close(fit.params, [1, beta[-1]])
    close(fit.std_errors, [0, covariance[-1, -1] ** 0.5])
    close(fit.curve(data.y), phi @ beta[:4])
    close(fit.band(data.y[:9]).std_error, dense.errors(phi[:9], covariance[:4, :4]))
    close(fit.component("z").curve(data.z), psi @ beta[4:7])
    close(fit.residuals(data), regressors @ beta - data.x1)


def test_a_categorical_psi_is_a_set_of_dummies(rich):
    fit = fi.transformation_iv("y ~ [x + kind ~ w + kind]", rich, nonparametric="kind")
    close(fit.predict(rich), rich.x + fit.component("kind").curve(rich.kind))
