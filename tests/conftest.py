import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "fastiv",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("fastiv")


@pytest.fixture(scope="session")
def data_folder():
    if "FASTIV_DATA" not in os.environ:
        pytest.skip("FASTIV_DATA does not name the folder of real data")
    return Path(os.environ["FASTIV_DATA"])


@pytest.fixture(scope="session")
def real(data_folder):
    return lambda name: pd.read_csv(data_folder / f"{name}.csv")


@pytest.fixture(scope="session")
def reference(data_folder):
    return lambda name: pd.read_csv(data_folder.parent / "reference" / f"{name}.csv")


def make_rich(n=600, seed=0):
    """Two endogenous regressors, two instruments, controls, weights and clusters."""
    rng = np.random.default_rng(seed)
    w, w2, v, v2, e, c = rng.uniform(-1.7, 1.7, (6, n))
    x, x2 = w + 0.3 * w2 + 0.6 * v, w2 + 0.6 * v2
    kind = rng.choice(["a", "b", "c"], n)
    y = np.sin(x) + 0.3 * x2 + 0.5 * c + 0.4 * (kind == "b") + 0.4 * v + 0.3 * e * (1 + w**2 / 3)
    columns = {"y": y, "x": x, "x2": x2, "w": w, "w2": w2, "c": c + 0.2 * w, "kind": kind}
    return pd.DataFrame(
        {**columns, "pop": rng.integers(1, 4, n), "group": rng.integers(0, n // 5, n)}
    )


@pytest.fixture
def rich():
    return make_rich()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import sys

    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture
def store(source, tmp_path):
    """For a test with the parameter `source`: a function that stores a table in that way."""
    from tests.storage import stored

    return lambda data: stored(data, source, tmp_path)
