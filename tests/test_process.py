"""Threads, signals, memory, imports and back ends."""

import _thread
import gc
import importlib.util
import signal
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from support import ALL_METHODS, decaying_cores, dense, error, python, train

import krptt
from krptt._rounding import sweep


def test_concurrent_calls_give_the_bits_of_serial_ones(rng, threads):
    x = krptt.TensorTrain(decaying_cores(rng, (14,) * 5, 10))
    jobs = [(method, seed) for method in ALL_METHODS for seed in range(4)]

    def run(job):
        return krptt.round(x + x, max_rank=20, method=job[0], rng=job[1]).cores

    with ThreadPoolExecutor(6) as pool:
        for job, cores in zip(jobs, pool.map(run, jobs), strict=True):
            assert all(map(np.array_equal, cores, run(job)))


def test_ctrl_c_interrupts_a_sweep(rng, monkeypatch, request):
    # A shell makes its background jobs ignore the signal.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    x, steps, normalize = train(rng, (8,) * 200, 30), [], sweep.normalize

    def spy(carry):
        steps.append(None)
        if len(steps) == 5:
            sender = threading.Thread(target=_thread.interrupt_main)
            sender.start()
            sender.join()
        return normalize(carry)

    monkeypatch.setattr(sweep, "normalize", spy)
    with pytest.raises(KeyboardInterrupt):
        krptt.round(x, rtol=1e-3, method="krp")
    assert len(steps) < 10
    small = train(rng, (4, 4), 2)
    assert error(krptt.round(small + small), 2 * dense(small)) < 1e-14


@pytest.mark.filterwarnings("ignore:.*published stopping rule")
def test_repeated_calls_do_not_leak(rng):
    x = krptt.TensorTrain(decaying_cores(rng, (6,) * 4, 6, "complex128"))

    def held_after(rounds):
        for _ in range(rounds):
            for method in ALL_METHODS:
                krptt.round(x * x if method == "krp" else x, max_rank=5, method=method)
                krptt.round(x + x, rtol=0.1, method=method)
            krptt.vdot(x, x)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        before = held_after(3)
        assert held_after(15) - before < 30_000  # one small matrix per call would be over 100 kB
    finally:
        tracemalloc.stop()


def test_import_loads_no_optional_package():
    heavy = "torch quimb tntorch torchtt tensorly seemps teneva mpi4py h5py skfem scipy_openblas32"
    result = python(f"import sys, krptt; print([m for m in {heavy.split()} if m in sys.modules])")
    assert result.stdout == "[]\n", result.stderr


def test_version_matches_the_build():
    build = (Path(__file__).parent.parent / "meson.build").read_text()
    assert f"version: '{krptt.__version__}'" in build


def test_unknown_back_end():
    assert "KRPTT_BLAS must be" in python("import krptt", KRPTT_BLAS="mkl").stderr
    assert "no shared library" in python("import krptt", KRPTT_BLAS=__file__).stderr


@pytest.mark.skipif(
    not importlib.util.find_spec("scipy_openblas32"), reason="needs krptt[openblas]"
)
def test_openblas32_is_used_without_being_imported():
    code = "import sys, krptt; krptt.show_config(); print('scipy_openblas32' in sys.modules)"
    output = python(code, KRPTT_BLAS="openblas32").stdout
    assert "back end: openblas32" in output
    assert output.endswith("False\n")
