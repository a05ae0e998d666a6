"""Inputs and dense truth that the tests share."""

import os
import pickle
import pickletools
import re
import subprocess
import sys
import tracemalloc

import numpy as np

import krptt
from benchmarks import reference as ref
from krptt._rounding.sweep.attempts import Attempt, Planned, Route

DTYPES = ["float32", "float64", "complex64", "complex128"]
METHODS = ["auto", "svd", "gram", "krp", "rand-orth", "orth-rand"]
# The published algorithm makes no promise on its error, so it joins only where ranks are exact.
ALL_METHODS = [*METHODS, krptt.PublishedKRP(compress=True)]


def eps(dtype):
    return float(np.finfo(dtype).eps)


def gaussian(rng, shape, dtype="float64"):
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def random_cores(rng, shape, ranks, dtype="float64"):
    """Entries of `shape` may be (out, in) pairs, for an operator."""
    ranks = [1, *np.broadcast_to(ranks, len(shape) - 1).tolist(), 1]
    shapes = [(ranks[k], *np.atleast_1d(n), ranks[k + 1]) for k, n in enumerate(shape)]
    return [gaussian(rng, s, dtype) / float(np.sqrt(np.prod(s[1:]))) for s in shapes]


def decaying_cores(rng, shape, ranks, dtype="float64", terms=6, ratio=0.2):
    parts = [random_cores(rng, shape, ranks, dtype) for _ in range(terms)]
    return ref.add([ref.scaled(part, ratio**j) for j, part in enumerate(parts)])


def train(rng, shape, ranks, dtype="float64"):
    return krptt.TensorTrain(random_cores(rng, shape, ranks, dtype))


def dense(x):
    """In double precision, by NumPy alone."""
    cores = getattr(x, "cores", x)
    return ref.dense([core.astype(np.promote_types(core.dtype, "d")) for core in cores])


def dense_matrix(cores):
    full = dense(cores)
    full = full.transpose([*range(0, full.ndim, 2), *range(1, full.ndim, 2)])
    return full.reshape(np.prod(full.shape[: full.ndim // 2]), -1)


def error(y, truth):
    return np.linalg.norm(dense(y) - truth) / np.linalg.norm(truth)


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def python(code, **environment):
    command = [sys.executable, "-c", code]
    environment = os.environ | {"PYTHONIOENCODING": "utf-8"} | environment
    return subprocess.run(command, env=environment, capture_output=True, encoding="utf-8")


def at_cap(dtype="float64", if_undecided="accept"):
    """The `method` of two sweeps at the caps. "auto" mostly leaves small inputs to SVDs."""
    return Planned((Attempt(Route.AT_CAP, eps(dtype) < 1e-10, if_undecided=if_undecided),))


def public_round_trip(value):
    """Through a pickle that must name nothing private of krptt."""
    data = pickle.dumps(value)
    for _, text, _ in pickletools.genops(data):
        if isinstance(text, str) and text.startswith("krptt"):
            assert not re.search(r"[.:]_", text), text
    return pickle.loads(data)
