"""Between cores and explicit entries."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from ..._base.hardware import BATCH, CACHE_BYTES
from ..._base.memory import require_memory
from ..._base.types import Array, DType
from ..._kernels.native import (
    gather_batch,
    largest,
    matmul,
    multiply_by_power,
    normalize,
)
from ..._kernels.threads.team import SOLO, Team
from ..cores.balance import balanced_if_needed
from ..scaling import ldexp_array, magnitudes

# A batch holds a few arrays of one row per entry; together they take this much per rank index.
BYTES_PER_RANK = 32
# gemm needs about so many rows for each slice to run at its rate.
ROWS_PER_SLICE = 64
MAX_AXES = 64 if np.lib.NumpyVersion(np.__version__) >= "2.0.0" else 32


def require_array(shape: Sequence[int], dtype: DType) -> None:
    require_memory(
        math.prod(shape) * dtype.itemsize, "to_dense()", "entries() gives selected values"
    )
    if len(shape) > MAX_AXES:
        raise ValueError(f"to_dense(): NumPy arrays have at most {MAX_AXES} axes, not {len(shape)}")


def finished(mantissas: Array, exponent: Array | int, dtype: DType) -> Array:
    """mantissas · 2**exponent, in place if the dtype allows."""
    values = np.ascontiguousarray(mantissas, dtype)
    multiply_by_power(values, int(exponent))
    if largest(values) == math.inf:
        raise OverflowError(f"to_dense(): some entries are too large for {dtype}")
    return values


def expand(cores: Sequence[Array]) -> tuple[Array, int]:
    """All entries as a flat array in C order, and their exponent."""
    dtype = cores[0].dtype
    cores, exponent = balanced_if_needed(cores, "the train")
    # Two halves that meet in the middle keep the intermediates small.
    left = right = np.ones((1, 1), dtype)
    low, high = 0, len(cores)
    while low < high:
        if left.shape[0] <= right.shape[1]:
            core, low = cores[low], low + 1
            left = matmul(left, core.reshape(core.shape[0], -1)).reshape(-1, core.shape[2])
            exponent += normalize(left)
        else:
            core, high = cores[high - 1], high - 1
            right = matmul(core.reshape(-1, core.shape[2]), right).reshape(core.shape[0], -1)
            exponent += normalize(right)
    return matmul(left, right).reshape(-1), exponent


def _gather_shared(cores: Sequence[Array], indices: Array, team: Team) -> tuple[Array, Array]:
    """At each mode, the process that holds an entry's slice takes its row on."""
    cores, exponent = balanced_if_needed(cores, "the train", team)
    rows, exponents = np.ones((len(indices), 1), cores[0].dtype), np.full(len(indices), exponent)
    for k, size in enumerate(team.whole_shape(cores)):
        core, places = cores[k], team.places(k, size)[indices[:, k]]
        pushed = np.zeros((len(rows), core.shape[2]), rows.dtype)
        order = np.argsort(places)
        held, starts = np.unique(places[order], return_index=True)
        for place, some in zip(held, np.split(order, starts[1:]), strict=False):
            if place >= 0:
                pushed[some] = matmul(rows[some], core[:, place])
        pushed = team.total(pushed)
        steps = np.frexp(magnitudes(pushed).max(axis=1))[1]
        rows, exponents = ldexp_array(pushed, -steps[:, None]), exponents + steps
    return rows[:, 0], exponents


def gather(cores: Sequence[Array], indices: Array, team: Team = SOLO) -> tuple[Array, Array]:
    """The entries at valid (m, d) `indices`, and an exponent for each."""
    rank, size = max(map(len, cores)), max(team.whole_shape(cores))
    batch = gather_batch if team.size == 1 else functools.partial(_gather_shared, team=team)
    # A batch stays in the cache, unless that leaves too few rows for each slice.
    count = 1 + min(
        max(CACHE_BYTES // (BYTES_PER_RANK * rank), ROWS_PER_SLICE * size), BATCH // rank
    )
    parts = [batch(cores, indices[j : j + count]) for j in range(0, len(indices) or 1, count)]
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])
