import numpy as np
import pandas as pd
import pytest

from fastiv.sources.conversion import read_column


@pytest.mark.parametrize("storage", ["python", "pyarrow"])
@pytest.mark.parametrize("count", [7, 5000])
def test_text_that_is_coded_in_blocks_has_the_codes_of_the_whole(storage, count):
    labels = np.random.default_rng(0).integers(count, size=100_000).astype(str).astype(object)
    labels[::9], labels[-1], labels[:40_000] = None, "only here", None
    column = pd.Series(labels, dtype=pd.StringDtype(storage))
    found, (codes, levels) = read_column("g", column), pd.factorize(column)
    assert np.array_equal(found.codes, codes) and list(found.levels) == list(levels)
