import functools
import os
import zlib
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import ThreadpoolController, threadpool_limits

from krptt._kernels import threads as pool
from krptt._kernels import vector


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
    least, most = pool.set_least_work(2e4), pool.set_most(request.param)
    with our_blas().limit(limits=request.param):
        yield request.param
    pool.set_least_work(least)
    pool.set_most(most)


@pytest.fixture(params=vector.LEVELS)
def kernel(request):
    """Each instruction set up to the one that the processor and KRPTT_SIMD allow."""
    before = vector.level()
    if vector.LEVELS.index(request.param) > vector.LEVELS.index(before):
        pytest.skip(f"{request.param} is not available")
    vector.limit(request.param)
    yield
    vector.limit(before)
