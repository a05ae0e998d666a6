import functools
import os
import zlib
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import ThreadpoolController, threadpool_limits

from krptt._kernels import native


@pytest.fixture
def rng(request):
    """Seeded by the test's name. KRPTT_SEED changes every seed; the tests should pass for any."""
    return np.random.default_rng(
        [zlib.crc32(request.node.nodeid.encode()), int(os.environ.get("KRPTT_SEED", "0"))]
    )


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("KRPTT_DATA"):
        pytest.skip("KRPTT_DATA is not set to the folder with tt-toolbox/ and cookies4/")
    return Path(os.environ["KRPTT_DATA"])


@pytest.fixture(scope="session", autouse=True)
def one_thread():
    """The matrices are small, and test processes may share the cores."""
    with threadpool_limits(1):
        yield


@functools.cache
def our_blas():
    """Not NumPy's copy, whose threads would crowd the cores while it computes the truth."""
    controller = ThreadpoolController()
    paths = [library["filepath"] for library in controller.info()]
    return controller.select(
        filepath=[path for path in paths if "numpy" not in Path(path).parent.name]
    )


@pytest.fixture(params=[1, 3])
def threads(request):
    """With several threads, even the small products of the tests are shared out."""
    least, most = native.set_least_work(2e4), native.limit_threads(request.param)
    with our_blas().limit(limits=request.param):
        yield request.param
    native.set_least_work(least)
    native.limit_threads(most)


@pytest.fixture(params=native.SIMD_LEVELS)
def kernel(request):
    """Each instruction set up to the one that the processor and KRPTT_SIMD allow."""
    before = native.simd_level()
    if native.SIMD_LEVELS.index(request.param) > native.SIMD_LEVELS.index(before):
        pytest.skip(f"{request.param} is not available")
    native.limit_simd(request.param)
    yield
    native.limit_simd(before)
