import inspect

import numpy as np
import pytest

import fastiv as fi

from .__main__ import released_numbers, released_surface
from .cases import CASES, digest
from .surface import broken_promises, surface


def test_nothing_released_has_gone():
    assert broken_promises(released_surface(), surface()) == []


def test_a_new_argument_must_be_optional():
    released = {"f", "f(a)"}
    assert broken_promises(released, {"f", "f(a)", "f(b)"}) == ["f(b) is new and required"]
    assert broken_promises(released, {"f", "f(a)", "f(b)", "f(b) is optional", "g", "g(a)"}) == []


def test_every_function_has_stored_numbers():
    functions = {name for name in fi.__all__ if inspect.isfunction(getattr(fi, name))}
    assert functions - {"config", "read_table"} <= set(released_numbers()) <= set(CASES)


@pytest.mark.filterwarnings("ignore:lags=. takes the rows")
@pytest.mark.parametrize("name", CASES)
def test_the_numbers_have_not_moved(name):
    found = digest(CASES[name]())
    for key, expected in released_numbers()[name].items():
        # Processors differ in their last bits, and the iterative methods magnify that.
        np.testing.assert_allclose(found[key], expected, rtol=1e-6, err_msg=key)
