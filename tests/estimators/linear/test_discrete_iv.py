import numpy as np
import pytest

import fastiv as fi
from tests import dense
from tests.dense import close


def test_discrete_iv_is_equation_6_2():
    data = fi.simulate.ordered_choice(3000, rng=0).data
    x, cells = np.eye(3)[data.x], np.eye(7)[data.w]
    means = cells.T / cells.sum(axis=0)[:, None]
    matrix = np.linalg.pinv(means @ x) @ means
    fit = fi.discrete_iv("y ~ [x ~ w]", data)
    close(fit.params, matrix @ data.y)
    close(fit.cov, dense.score_covariance((matrix * (data.y - x @ matrix @ data.y).to_numpy()).T))
    with pytest.raises(fi.IdentificationError, match="chesher_bounds"):
        fi.discrete_iv("y ~ [x ~ w]", data.eval("w = w > 3"))


def test_an_instrument_with_few_rows_for_each_value_is_warned_of():
    w, v = np.random.default_rng(0).normal(size=(2, 2000))
    x = 1 * (w + v > 0)
    with pytest.warns(fi.FastIVWarning, match="many-instrument bias"):
        fi.discrete_iv(fi.Arrays(x + v, x, w.round(2)))
