"""Set-up for the tests and for the docstrings' examples."""

import os

import pytest

import fastiv

os.environ.setdefault("MPLBACKEND", "agg")


@pytest.fixture(autouse=True)
def _examples_know_fastiv(doctest_namespace):
    doctest_namespace["fi"] = fastiv
