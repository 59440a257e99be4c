import importlib

import pytest

import fastiv_ext

BUILDS = sorted({"fastiv_ext.baseline", fastiv_ext.kernels.__name__})


@pytest.fixture(params=BUILDS, scope="module")
def kernels(request):
    return importlib.import_module(request.param)
