"""Flop rates of the kernels, beside that of a large dgemm timed in turn with them.

`python -m asv_bench.suite.kernels` prints the same figures as a table.
"""

import ctypes
import itertools
import math
import statistics
import time

import numpy as np

import krptt

from . import SMALL, is_at_least, since

# d, n, the input rank r and the width l.
SHAPES = {"W1": (10, 100, 100, 50), "W2": (8, 64, 320, 40)}
KERNELS = [
    "mttkrp",
    "push",
    "tall_qr",
    "sketch_basis",
    "gram_schmidt",
    "truncate",
    "sweep",
]


def kernel(name, shape):
    """A call, and the flops that the paper counts for it."""
    # These private names differ in the old releases, on which this module must still import.
    from krptt._kernels import native
    from krptt._kernels.threads.team import SOLO

    d, n, r, w = (size // 8 + 2 for size in SHAPES[shape]) if SMALL else SHAPES[shape]
    rng = np.random.default_rng(0)
    x = krptt.gallery.perturbed_low_rank(d, n, w, noise_rank=r - w, rng=rng)
    # The cores take turns, so that each comes from memory as it does in a sweep.
    cores = itertools.cycle(x.cores[1:-1])
    right, left = rng.standard_normal((r, w)), rng.standard_normal((w, r))
    factor = rng.standard_normal((n, w)), rng.integers(w, size=(n, 1)), np.array([0, w])
    pushed, unfolding = np.empty((w, n, r)), rng.standard_normal((n * w, r))
    sketch = rng.standard_normal((n * w, w)) @ rng.standard_normal((w, w))
    basis, norm = np.linalg.qr(rng.standard_normal((n * w, w)))[0].copy(), np.linalg.norm(sketch)
    method = krptt.KRP(oversample=0)
    return {
        "mttkrp": (lambda: native.mttkrp(next(cores), right, *factor), 2 * n * r * r * w),
        "push": (
            lambda: native.slice_pass(left, next(cores), 1.0, pushed),
            2 * n * r * r * w,
        ),
        "tall_qr": (lambda: native.tall_qr(sketch, SOLO), 4 * n * w**3),
        "sketch_basis": (
            lambda: native.sketch_basis(unfolding, right, n * w, SOLO),
            2 * n * w * w * r + 4 * n * w**3,
        ),
        "gram_schmidt": (
            lambda: native.extend_basis(basis, sketch.copy(), SOLO),
            16 * n * w**3,
        ),
        "truncate": (lambda: native.truncate(sketch, norm, 0.1 * norm, w, SOLO), 6 * n * w**3),
        "sweep": (
            lambda: krptt.round(x, max_rank=w, method=method, rng=0),
            4 * n * w * ((d - 2) * (r * r + w * r) + (d - 1) * w * w + r),
        ),
    }[name]


def pinned_dgemm(size):
    """A product of square matrices by scipy-openblas32, and its flops.

    SciPy's own dgemm would move the whole history with each upgrade of SciPy.
    """
    from krptt._kernels.blas.backend import _from_openblas32

    dgemm = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 13)(_from_openblas32().addresses["dgemm"])
    square, out = np.ones((size, size)), np.empty((size, size))
    plain, n = ctypes.byref(ctypes.c_char(b"N")), ctypes.byref(ctypes.c_int(size))
    one, zero = (ctypes.byref(ctypes.c_double(number)) for number in (1, 0))

    def call():
        a, c = square.ctypes.data, out.ctypes.data
        dgemm(plain, plain, n, n, n, one, a, n, a, n, zero, c, n)

    return call, 2 * size**3


def rate(call, flops):
    calls, start = 0, time.perf_counter()
    while time.perf_counter() - start < (0.001 if SMALL else 0.05):
        call()
        calls += 1
    return calls * flops / (time.perf_counter() - start)


def measure(name, shape):
    """The median GFLOP/s, and the median fraction of dgemm's rate."""
    ours, dgemm = kernel(name, shape), pinned_dgemm(100 if SMALL else 1000)
    pairs = [(rate(*ours), rate(*dgemm)) for _ in range(1 if SMALL else 21)]
    return (
        statistics.median(ours for ours, _ in pairs) / 1e9,
        statistics.median(ours / full for ours, full in pairs),
    )


class Kernels:
    params = (KERNELS, list(SHAPES))
    param_names = ("kernel", "shape")
    timeout = 600

    def setup_cache(self):
        keys = itertools.product(*self.params) if is_at_least("0.4.0") else []
        return {key: measure(*key) for key in keys}

    def setup(self, *_):
        since("0.4.0")

    def track_gflops(self, rates, *key):
        return rates[key][0]

    def track_fraction_of_dgemm(self, rates, *key):
        return rates[key][1]

    def track_cost(self, rates, *key):
        """The inverse of the fraction, because asv takes a rise for a regression."""
        return 1 / rates[key][1]

    track_gflops.unit = "GFLOP/s"
    track_fraction_of_dgemm.unit = "fraction"
    track_cost.unit = "dgemm flops per flop"


if __name__ == "__main__":
    from benchmarks.tools.report import print_table

    header, rows = ["kernel"], [[name] for name in KERNELS]
    for shape in SHAPES:
        header += [f"{shape}, GFLOP/s", "of dgemm"]
        for row in rows:
            gflops, fraction = measure(row[0], shape)
            row += [f"{gflops:.0f}", f"{math.floor(100 * fraction)}%"]
    print_table(header, rows, "kernels")
