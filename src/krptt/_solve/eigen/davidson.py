"""The lowest eigenpairs of the local operator at one core. Vectors are rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..._base.causes import LANES, TRIES
from ..._base.types import Array
from ..._contraction.scaling import epsilon, is_double
from ..._kernels.native import column_squares, eigh, extend_basis, inner, matmul
from ..._kernels.threads.team import SOLO
from ..shared.local import DIRECT, LocalSystem
from ..shared.mode_operators import GraphMode


class Pairs(NamedTuple):
    values: Array
    vectors: Array  # (count, r, n, r')
    before: float  # the largest residual of the start
    after: float


def _lowest(matrix: Array, count: int) -> tuple[Array, Array]:
    """From the upper triangle."""
    found = eigh(matrix)
    if found is None:
        raise FloatingPointError("the local eigenproblem of A is not finite")
    values = found[0][::-1][:count].astype(matrix.real.dtype)
    return values, np.ascontiguousarray(found[1][:, ::-1][:, :count])


def _in_single(system: LocalSystem, like: Array) -> Callable[[Array], Array]:
    """A correction is small, so the few digits of its image are enough."""
    if (
        not is_double(like.dtype)
        or like.size < (4 * LANES) ** 2
        or isinstance(system.mode, GraphMode)
    ):
        return system.times
    dtype = np.dtype("F" if like.dtype.kind == "c" else "f")
    single = system.astype(dtype)
    return lambda core: single.times(core.astype(dtype))


def lowest_pairs(
    system: LocalSystem, start: Array, count: int, tolerance: float, is_hard: bool
) -> Pairs:
    """A few steps of block Davidson from `start`, which may hold more vectors than `count`.

    Later sweeps change the problem anyway. One that `is_hard` gets a preconditioner, and more.
    """
    shape, size = start.shape[1:], start[0].size
    most = min(size, len(start) + count * (4 * TRIES if is_hard else TRIES - 1))
    basis, images = np.empty((2, most, size), start.dtype)
    projected = np.zeros((most, most), start.dtype)
    new, held = start.reshape(len(start), size)[:size].T.copy(), 0
    times: Callable[[Array], Array] = system.times
    norms, inverse = [], None
    while True:
        block = extend_basis(basis[:held].T if held else None, new, SOLO)
        added = slice(held, held := held + block.shape[1])
        basis[added] = block.T
        for vector, image in zip(basis[added], images[added], strict=True):
            image[:] = times(vector.reshape(shape)).ravel()
        projected[:held, added] = inner(images[:held].T, basis[added].T)
        values, weights = _lowest(projected[:held, :held], count)
        vectors = matmul(weights.T, basis[:held])
        residuals = matmul(weights.T, images[:held]) - values[:, None] * vectors
        sizes = np.sqrt(column_squares(residuals.T))
        norms.append(float(sizes.max()))
        if size <= DIRECT // (1 if is_hard else TRIES):
            # An exact solve also leaves a sector that the start is confined to.
            values, weights = scipy.linalg.eigh(system.to_dense(), subset_by_index=(0, count - 1))
            return Pairs(values, weights.T.reshape(count, *shape), norms[0], 0.0)
        floor = epsilon(start.dtype) * float(np.abs(projected).max())
        wanted = np.flatnonzero(sizes > max(tolerance, floor, norms[0] * 1e-3))[: most - held]
        if not len(wanted):
            return Pairs(values, vectors.reshape(count, *shape), norms[0], norms[-1])
        new = residuals[wanted] / sizes[wanted, None].astype(values.dtype)
        if is_hard:
            inverse = inverse or system.shifted(values[0] - max(abs(values[0]) / 10, floor))
            for row in new:
                row += inverse.solve(row.reshape(shape), 0 * start[0], 0.0, 0.1).ravel() - row
        elif len(norms) == 1:
            times = _in_single(system, start[0])
        new = new.T
