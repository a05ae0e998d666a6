import os
import zlib
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_limits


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


@pytest.fixture(params=[1, 2])
def threads(request):
    """The kernels tile differently on one thread and on several."""
    with threadpool_limits(request.param):
        yield request.param
