"""A request beyond the limits is refused before its memory is taken."""

import tracemalloc

import numpy as np
import pytest

import fastiv as fi
from tests.storage import base
from tests.tiers import slow

ROWS = np.arange(120_000)
DATA = base(len(ROWS)).assign(id=ROWS // 2, a=ROWS % 3000, b=ROWS // 40)


@pytest.mark.parametrize("source", ["pandas", slow("polars"), slow("parquet")])
@pytest.mark.parametrize(
    "model",
    [
        "y ~ C(id) + c:k + [x ~ w]",
        "y ~ C(id):c + [x ~ w]",
        "y ~ C(id, contr.sum) + [x ~ w]",
        "y ~ C(a):C(b) + [x ~ w]",
        "y ~ C(a) + C(b) + [x ~ w]",
        "y ~ C(a) * c + [x ~ w]",
        "y ~ [x ~ w:C(id)]",
        "y ~ [C(c) ~ w]",
        "y ~ poly(c, 100000) + [x ~ w]",
        "y ~ poly(c, 100000, raw=True) + [x ~ w]",
        "y ~ poly(c, 9):C(a) + [x ~ w]",
        "y ~ bs(c, df=100000) + [x ~ w]",
        "y ~ cr(c, df=100000) + [x ~ w]",
        "y ~ hashed(g, 10**9) + [x ~ w]",
    ],
)
def test_too_many_columns(store, model):
    rows = store(DATA)
    tracemalloc.start()
    try:
        with pytest.raises(fi.FastIVError, match=r"limit is 4,096|in memory"):
            fi.linear_iv(model, rows)
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()
