"""Threads, signals, memory, imports and back ends."""

import _thread
import ctypes
import gc
import importlib.util
import signal
import sys
import threading
import tracemalloc
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from support import ALL_METHODS, decaying_cores, dense, error, python, train

import krptt
from krptt._base import limits
from krptt._contraction.terms.algebra import DenseAlgebra
from krptt._kernels import native
from krptt._kernels.blas import backend
from krptt._kernels.blas.backend import BACKEND


@pytest.mark.slow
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
    x, steps, normalize = train(rng, (8,) * 200, 30), [], DenseAlgebra.normalize

    def spy(carry):
        steps.append(None)
        if len(steps) == 5:
            sender = threading.Thread(target=_thread.interrupt_main)
            sender.start()
            sender.join()
        return normalize(carry)

    monkeypatch.setattr(DenseAlgebra, "normalize", staticmethod(spy))
    with pytest.raises(KeyboardInterrupt):
        krptt.round(x, rtol=1e-3, method="krp")
    assert len(steps) < 10
    y = train(rng, (4, 4), 2)
    assert error(krptt.round(y + y), 2 * dense(y)) < 1e-14


@pytest.mark.filterwarnings("ignore:.*published stopping rule")
@pytest.mark.slow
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
    build = (Path(__file__).parent.parent / "meson.build").read_text(encoding="utf-8")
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


@pytest.mark.parametrize("level", native.SIMD_LEVELS)
@pytest.mark.slow
def test_simd_is_limited_by_the_environment(level):
    code = "import krptt; krptt.show_config()"
    found, widest = (
        python(code, KRPTT_SIMD=value).stdout.split("SIMD kernels:")[1].split()[0]
        for value in (level, "")
    )
    assert found == min(level, widest, key=native.SIMD_LEVELS.index)


def test_an_unknown_instruction_set():
    assert "ImportError: KRPTT_SIMD must be" in python("import krptt", KRPTT_SIMD="sse").stderr


def test_a_blas_with_wide_integers_is_refused():
    paths = sorted(Path("/usr/lib").glob("*/lapack64/liblapack64.so.3"))
    # Wine sees the host's files, but cannot load its libraries.
    if not paths or sys.platform != "linux":
        pytest.skip("needs Linux with Debian's liblapack64-3")
    assert "needs 32-bit BLAS integers" in python("import krptt", KRPTT_BLAS=str(paths[0])).stderr


@pytest.mark.parametrize("width", [ctypes.c_int32, ctypes.c_int64])
def test_the_width_of_integers_is_read_from_a_call(width):
    @ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4, ctypes.POINTER(width))
    def dpotrf(uplo, size, matrix, step, status):
        status[0] = 0

    fake = BACKEND._replace(addresses={"dpotrf": backend._address(dpotrf)})
    assert backend._has_wide_integers(fake) == (width is ctypes.c_int64)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs POSIX timers")
@pytest.mark.parametrize(
    "kernel_call", [lambda cores: native.overlap(cores, cores), native.small_norm]
)
def test_compiled_sweeps_look_for_signals(rng, request, kernel_call):
    """Python alone would run the handler once, after the call. The timer counts processor time."""
    cores, seen = train(rng, (2,) * 3, 64).cores, []
    middle = np.linalg.qr(rng.standard_normal((128, 64)))[0].reshape(64, 2, 64)
    previous = signal.signal(signal.SIGVTALRM, lambda *_: seen.append(None))
    request.addfinalizer(lambda: signal.signal(signal.SIGVTALRM, previous))
    signal.setitimer(signal.ITIMER_VIRTUAL, 1e-3, 1e-3)
    try:
        assert kernel_call([cores[0], *[middle] * 3000, cores[2]])
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    assert len(seen) > 4


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="needs Linux")
@pytest.mark.slow
def test_the_import_leaves_malloc_alone():
    code = """
import numpy as np, scipy.linalg{}
arrays = [np.ones(2_000_000) for _ in range(20)]
del arrays[:-1]
print(int(open("/proc/self/statm").read().split()[1]) * 4096 >> 20)
"""
    with_it, without = (int(python(code.format(name)).stdout) for name in (", krptt", ""))
    assert with_it < without + 100


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/a/b",
            {
                "a/memory.max": "500000000",
                "a/b/memory.max": "max",
                "a/cpu.max": "max 100000",
                "a/b/cpu.max": "250000 100000",
            },
        ),
        *(
            (
                f"4:memory:/a\n1:{names}:/elsewhere",
                {
                    "memory/a/memory.limit_in_bytes": "500000000",
                    f"{folder}/cpu.cfs_quota_us": "150000",
                    f"{folder}/cpu.cfs_period_us": "50000",
                },
            )
            for names in ("cpu,cpuacct", "cpuacct,cpu")
            for folder in ("cpu,cpuacct", "cpu")
        ),
    ],
)
def test_the_limits_of_a_container(tmp_path, monkeypatch, membership, files):
    monkeypatch.setattr(limits, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(limits, "CGROUPS", tmp_path)
    assert limits.cpu_quota() is None
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n", encoding="utf-8")
    assert (limits.cpu_quota(), limits.usable_memory()) == (3, 500_000_000)
    with pytest.raises(MemoryError):
        krptt.TensorTrain.ones([2] * 27).to_dense()


def test_the_memory_guard_without_sysconf(monkeypatch):
    def status_of_memory(status):
        assert ctypes.sizeof(status) == status[0] == 64
        status[1] = 400_000_000
        return 1

    monkeypatch.delattr("os.sysconf", raising=False)
    kernel32 = types.SimpleNamespace(GlobalMemoryStatusEx=status_of_memory)
    monkeypatch.setattr(ctypes, "windll", types.SimpleNamespace(kernel32=kernel32), raising=False)
    with pytest.raises(MemoryError):
        krptt.TensorTrain.ones([2] * 27).to_dense()
