"""Between cores and explicit entries."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Sequence

import numpy as np

from .._base.types import Array
from .._kernels.products import inner, matmul
from .._kernels.scale import largest, multiply_by_power, normalize, sum_squares
from .._kernels.team import SOLO
from .._kernels.truncate import dominant_basis
from .balance import balanced_if_needed
from .scaling import absorb, epsilon, ldexp_array, magnitudes

MAX_AXES = 64 if np.lib.NumpyVersion(np.__version__) >= "2.0.0" else 32


def physical_memory() -> int:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return sys.maxsize


def expand(cores: Sequence[Array]) -> Array:
    """All entries as a flat array in C order."""
    sizes = [core.shape[1] for core in cores]
    count, dtype = math.prod(sizes), cores[0].dtype
    # Systems that overcommit would grant the allocation and then kill the process.
    if count * dtype.itemsize > physical_memory():
        raise MemoryError(
            f"to_dense() needs 10**{math.log10(count * dtype.itemsize):.1f} bytes, more than the "
            f"{physical_memory() / 1e9:.0f} GB of memory; entries() gives selected values"
        )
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
    dense = matmul(left, right).reshape(-1)
    multiply_by_power(dense, exponent)
    if largest(dense) == math.inf:
        raise OverflowError(f"to_dense(): some entries are too large for {dtype}")
    return dense


def gather(cores: Sequence[Array], indices: Array) -> Array:
    """The entries at valid (m, d) `indices`."""
    rows = np.ones((len(indices), 1), cores[0].dtype)
    exponents = np.zeros(len(indices), np.int64)
    if not len(indices):
        return rows[:, 0]
    for k, (core, column) in enumerate(zip(cores, indices.T, strict=True)):
        order = np.argsort(column, kind="stable")
        starts = np.flatnonzero(np.diff(column[order])) + 1
        advanced = np.empty((len(rows), core.shape[2]), rows.dtype)
        for group in np.split(order, starts):
            advanced[group] = matmul(rows[group], core[:, column[group[0]]])
        if largest(advanced) == math.inf:
            raise ValueError(f"core {k} of the train contains NaN or infinity, or overflows")
        shifts = np.frexp(magnitudes(advanced).max(axis=1))[1]
        rows = ldexp_array(advanced, -shifts[:, None])
        exponents += shifts
    return ldexp_array(rows[:, 0], exponents)


def decompose(dense: Array, rtol: float, caps: list[int]) -> tuple[list[Array], float]:
    """TT-SVD (Oseledets 2011) of an array that it may overwrite: cores and relative error."""
    exponent = normalize(dense)
    norm = math.sqrt(sum_squares(dense))
    floor = epsilon(dense.dtype) * (4 + math.sqrt(dense.ndim))
    threshold = norm * max(min(rtol, 1e100) / math.sqrt(max(dense.ndim - 1, 1)), floor)
    cores, lost, rest = [], 0.0, dense.reshape(1, -1)
    for size, cap in zip(dense.shape[:-1], caps[1:-1], strict=True):
        unfolding = rest.reshape(len(rest) * size, -1)
        basis, error = dominant_basis(unfolding, norm, threshold, cap, SOLO)
        basis = np.ascontiguousarray(basis)
        cores.append(basis.reshape(len(rest), size, -1))
        rest, lost = inner(basis, unfolding), math.hypot(lost, error)
    cores.append(rest[:, :, None])
    absorb(cores, exponent, -1)
    return cores, (max(lost / norm, floor) if norm and dense.ndim > 1 else 0.0)
