"""Property tests that run briefly under `make test`, and at length under `make test-slow`."""

import inspect

import pytest
from hypothesis import given, settings


def short_and_long(short, long):
    """Gives a test the parameter `examples`: `short` in the quick tier, `long` in the slow one."""
    return pytest.mark.parametrize(
        "examples",
        [pytest.param(short, id="short"), pytest.param(long, id="long", marks=pytest.mark.slow)],
    )


def for_all(short=15, long=100, **strategies):
    """Hypothesis's `given`, with a number of examples for each tier."""

    def decorate(check):
        def test(examples, **fixtures):
            settings(max_examples=examples)(given(**strategies)(check))(**fixtures)

        fixtures = [name for name in inspect.signature(check).parameters if name not in strategies]
        test.__signature__ = inspect.Signature(
            [
                inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY)
                for name in (*fixtures, "examples")
            ]
        )
        return short_and_long(short, long)(test)

    return decorate


def slow(*values):
    """A case of a parametrised test that runs only in the slow tier."""
    return pytest.param(*values, marks=pytest.mark.slow)
