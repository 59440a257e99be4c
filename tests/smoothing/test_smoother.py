import numpy as np
import pytest
from scipy.integrate import quad

from fastiv.rows.blocks import Block
from fastiv.smoothing.kernel_functions import KERNELS
from fastiv.smoothing.kernel_sums import leave_out_sums, sums_for
from fastiv.smoothing.product_kernel import Product
from fastiv.smoothing.smoother import Smoother
from tests import dense
from tests.conftest import make_rich
from tests.dense import close

WIDTHS = {"x": 0.5, "x2": 0.7, "w": 0.45, "w2": 0.6}


def pick(*names):
    return {name: WIDTHS[name] for name in names}


@pytest.mark.parametrize("name", KERNELS)
def test_kernels_have_their_order(name):
    kernel = KERNELS[name]
    moments = [
        quad(lambda u, k=k: u**k * kernel(u), -kernel.reach, kernel.reach)[0]
        for k in range(kernel.order)
    ]
    close(moments, np.eye(kernel.order)[0])
    if kernel.order == 2:
        a, b = kernel.boundary_tilt(-0.3, 20)
        close(
            [
                quad(lambda u, k=k: u**k * (a + b * u) * kernel(u), -0.3, kernel.reach)[0]
                for k in (0, 1)
            ],
            [1, 0],
        )


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("columns", [2, 5])
def test_sums_over_other_clusters(name, exact, columns):
    data, widths = make_rich(400), {"x": 0.8, "pop": 0}
    clusters = np.where(data.group < 30, 0, data.group)  # one large cluster and many small ones
    values, product = (
        np.random.default_rng(0).normal(size=(400, columns)),
        Product(KERNELS[name], widths),
    )
    matrix = dense.kernel_matrix(data, data, widths, name) * (clusters != clusters[:, None])
    gaps = (data.x.to_numpy() - data.x.to_numpy()[:, None]) / 0.8
    sums = sums_for(product, {n: data[n].to_numpy(float) for n in widths}, exact)
    tolerance = 1e-12 if exact else 1e-6 if "gaussian" in name else 3e-3
    close(
        leave_out_sums(sums, values, [(0, 0), (1, 0)], (clusters,)),
        [matrix @ values, matrix * gaps @ values],
        tolerance,
    )


@pytest.mark.parametrize("names", [("x",), ("x", "w2"), ("x", "w", "w2")])
def test_local_linear_smoother_and_its_adjoint(names):
    data, widths = make_rich(2500), {name: 2 * width for name, width in pick(*names).items()}
    rows, weights = (
        Block({n: data[n].to_numpy() for n in names}, data["pop"].to_numpy(float)),
        data["pop"].to_numpy(),
    )
    smoother = Smoother.of(sums_for(Product(KERNELS["gaussian"], widths), rows.columns), rows, 1)
    matrix, values = dense.smoother(data, data, widths, 1, weights), data[["y", "c"]].to_numpy()
    close(smoother(values), matrix @ values, 2e-5)
    close(smoother.adjoint(values), (matrix.T * weights) @ values / weights[:, None], 2e-5)
