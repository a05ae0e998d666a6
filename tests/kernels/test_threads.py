"""The kernels' threads: right on any count, and good guests."""

import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse.linalg
from conftest import our_blas
from support import DTYPES, METHODS, decaying_cores, dense, error, python, random_cores, train
from threadpoolctl import threadpool_info

import krptt
from krptt._base.limits import cpu_quota
from krptt._kernels import native
from krptt._kernels.blas.backend import BACKEND

HAS_POOL = os.name == "posix" and bool(BACKEND.control.put_local or BACKEND.control.serialise)
pooled = pytest.mark.skipif(not HAS_POOL, reason="needs POSIX, and a BLAS whose threads can be set")
SETUP = """
import os, sys, krptt
from krptt._kernels import native
x = krptt.gallery.perturbed_low_rank(4, 40, 40, rng=0)
def run():
    y = krptt.round(x, rtol=1e-4, method="krp", rng=0)
    assert krptt.norm(x - y) <= 1e-4
    return b"".join(core.tobytes() for core in y.cores)
"""


@pytest.mark.parametrize("threads", [3, 7], indirect=True)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_any_count_is_right_and_repeats_its_bits(rng, threads, dtype, method):
    cores = decaying_cores(rng, (2, 3, 22, 23, 2, 2), 12, dtype, ratio=0.1)
    x, y = krptt.TensorTrain(cores), train(rng, (2, 3, 22, 23, 2, 2), 2, dtype)
    for tensor, truth in (x, dense(x)), (x * y + x, dense(x) * dense(y) + dense(x)):
        best = error(krptt.round(tensor, max_rank=30, method="svd"), truth)
        for goal, limit in ({"rtol": 0.05}, 0.05), ({"max_rank": 30}, 2 * best):
            first, second = (krptt.round(tensor, method=method, rng=1, **goal) for _ in "12")
            assert error(first, truth) <= limit
            assert all(map(np.array_equal, first.cores, second.cores))
    assert native.started_threads() >= threads - 1 or not HAS_POOL


@pooled
@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.slow
def test_the_count_follows_the_blas(count):
    code = (
        f"{SETUP}run(); print(native.started_threads(), native.thread_count()); krptt.show_config()"
    )
    cores = len(getattr(os, "sched_getaffinity", lambda _: range(os.cpu_count()))(0))
    if count > min(cores, cpu_quota() or cores):
        pytest.skip("neither the BLAS nor the pool takes more threads than there are cores")
    output = python(code, OPENBLAS_NUM_THREADS=str(count), MKL_NUM_THREADS=str(count)).stdout
    assert output.startswith(f"{count - 1} {count}\n")
    assert f"krptt threads: {count}\n" in output
    assert "kernel" in output


@pooled
@pytest.mark.parametrize("threads", [3], indirect=True)
def test_the_users_setting_holds_in_callbacks_and_after_errors(rng, threads):
    before, seen = threadpool_info(), []

    def fail(columns):
        seen.append(native.blas_setting())
        if len(seen) > 1:
            raise ZeroDivisionError
        return columns

    factor = scipy.sparse.linalg.LinearOperator((30, 30), fail, matmat=fail, dtype=float)
    x = train(rng, (30,) * 3, 60)
    with pytest.raises(ZeroDivisionError):
        krptt.round(krptt.KroneckerOperator([[None, factor, None]]) @ x, rtol=0.1)
    with pytest.raises(ValueError, match="NaN"):
        krptt.round(krptt.TensorTrain([*x.cores[:2], np.nan * x.cores[2]]), rtol=0.1)
    assert seen == [3, 3]
    assert threadpool_info() == before


@pooled
def test_limits_hold_beside_a_kernel_and_are_undone(rng):
    x, controller, stop = train(rng, (30,) * 4, 120), our_blas(), threading.Event()
    if any(library["internal_api"] == "mkl" for library in controller.info()):
        pytest.skip("MKL has a setting per thread")

    def churn():
        while not stop.is_set():
            krptt.round(x, rtol=1e-9)

    with controller.limit(limits=3), ThreadPoolExecutor(1) as executor:
        future = executor.submit(churn)
        try:
            for limit in [1, 2] * 100:
                with controller.limit(limits=limit):
                    time.sleep(0.001)
                    assert native.blas_setting() == limit
                time.sleep(0.001)
                assert native.blas_setting() == 3
        finally:
            stop.set()
        future.result()


@pooled
@pytest.mark.slow
@pytest.mark.parametrize("before", ["", "import os; vars(os).pop('memfd_create', None)"])
def test_the_blas_that_the_pool_calls_starts_no_threads(before):
    """Its own threads end at a fork, and would start again if they were called on."""
    code = f"""{before}{SETUP}
import threadpoolctl, numpy as np
from krptt._kernels import native
threadpoolctl.threadpool_limits(3)
native.limit_threads(1), native.limit_simd("none")
a = np.ones((600, 600))
native.matmul(a, a)
os.fork() or os._exit(0)
assert native.matmul(a, a)[0, 0] == 600
print(len(os.listdir("/proc/self/task")))
"""
    if not os.path.exists("/proc/self/task"):
        pytest.skip("needs Linux")
    result = python(code)
    assert result.stdout == "1\n", result.stderr


@pooled
def test_a_fork_after_a_threaded_call_finds_no_other_thread():
    """Python 3.12 and later would warn of one."""
    code = f"""{SETUP}
import threadpoolctl, warnings
warnings.simplefilter("always")
threadpoolctl.threadpool_limits(3)
native.limit_threads(3)
expected, before = run(), native.started_threads()
os.fork() or os._exit(0)
print(before, native.started_threads(), run() == expected, native.started_threads())
"""
    result = python(code, MKL_NUM_THREADS="3")
    assert (result.stdout, result.stderr) == ("2 0 True 2\n", "")


@pooled
@pytest.mark.parametrize("threads", [3], indirect=True)
def test_a_quota_limits_the_pool(threads):
    assert native.thread_count() == 3
    native.limit_threads(2)
    assert native.thread_count() == 2


@pooled
@pytest.mark.slow
def test_fork_while_another_thread_is_rounding():
    code = f"""{SETUP}
import signal, threading, threadpoolctl, warnings
warnings.simplefilter("ignore")
threadpoolctl.threadpool_limits(3)
native.limit_threads(3)
expected, stop = run(), False
def churn():
    while not stop:
        assert run() == expected
thread = threading.Thread(target=churn)
thread.start()
statuses = []
for _ in range(6):
    if not (child := os.fork()):
        signal.alarm(60)  # a deadlock must fail, not hang
        is_right = native.blas_setting() == 3 and run() == expected
        os._exit(not (is_right and native.started_threads()))
    statuses.append(os.waitpid(child, 0)[1])
stop = True
thread.join()
print(statuses)
"""
    result = python(code, MKL_NUM_THREADS="3")
    assert (result.stdout, result.stderr) == ("[0, 0, 0, 0, 0, 0]\n", "")


@pooled
@pytest.mark.parametrize("threads", [3], indirect=True)
def test_a_real_signal_interrupts_threaded_kernels(rng, threads, request):
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    x = krptt.TensorTrain(random_cores(rng, (10,) * 6, 80))

    def round_until_interrupted():
        threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
        for _ in range(10_000):
            krptt.round(x, rtol=1e-9)

    with pytest.raises(KeyboardInterrupt):
        round_until_interrupted()
    assert native.blas_setting() == 3
    assert error(krptt.round(x, rtol=1e-9), dense(x)) <= 1e-9


@pytest.mark.parametrize("first", ["torch", "krptt"])
def test_beside_torch(first):
    pytest.importorskip("torch")
    code = f"""import {first}{SETUP}
import torch
torch.set_num_threads(2)
a, expected = torch.ones(400, 400), run()
for _ in range(5):
    assert (a @ a)[0, 0] == 400 and run() == expected
print(torch.get_num_threads())
"""
    result = python(code, OPENBLAS_NUM_THREADS="2")
    assert result.stdout == "2\n", result.stderr


@pytest.mark.skipif(not os.path.exists("/proc/self/maps"), reason="needs Linux")
@pytest.mark.slow
def test_no_openmp_runtime_is_loaded():
    code = f"{SETUP}run(); print(open('/proc/self/maps').read())"
    libraries = python(code, OPENBLAS_NUM_THREADS="2", KRPTT_BLAS="").stdout
    assert "krptt" in libraries or "build" in libraries
    assert not [name for name in ("libgomp", "libiomp", "libomp") if name in libraries]
