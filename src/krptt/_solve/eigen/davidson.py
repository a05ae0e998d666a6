"""The lowest eigenpairs of a local operator."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ..._base.precision import epsilon, is_double
from ..._base.types import Array
from ..._linalg import eigh, extend_basis, inner, matmul, row_norms

# Products per vector: later sweeps change the problem anyway. And so many if it is hard.
STEPS, HARD_STEPS = 3, 16
# Up to this size a dense solve costs no more than those steps.
DENSE, HARD_DENSE = 50, 200
# From this size on, single precision saves more than the conversions cost.
SINGLE = 1024
# A residual that has fallen this far is below what the next mode's change will bring back.
REDUCTION = 1e-3
# The preconditioner's shift lies this part of the lowest value below it, so that the system stays
# definite. A rough solve with it does.
SHIFT, SOLVE_RTOL = 0.1, 0.1


class Pairs(NamedTuple):
    values: Array
    vectors: Array  # in columns
    before: float  # the largest residual of the start
    after: float


def _in_single(A: Any, size: float) -> Callable[[Array], Array]:
    """A correction is small, so the few digits of its image are enough, if its `size` fits."""
    dtype = np.dtype("F" if A.dtype.kind == "c" else "f")
    with contextlib.suppress(OverflowError):
        if size > np.finfo(np.float32).tiny ** 0.5:
            single = A.astype(dtype)
            return lambda vector: single.matvec(vector.astype(dtype))
    return A.matvec  # type: ignore[no-any-return]


def davidson(
    A: Any, start: Array, count: int, tolerance: float, is_hard: bool, may_round: bool
) -> Pairs:
    """A few block steps from the columns of `start`, of which there are at least `count`.

    A problem that `is_hard` gets a preconditioner. `may_round` allows single precision.
    """
    size = len(start)
    most = min(size, start.shape[1] + count * (HARD_STEPS if is_hard else STEPS))
    basis, images = np.empty((2, most, size), start.dtype)
    projected = np.zeros((most, most), start.dtype)
    new, held, matvec, norms, shifted = start[:, :size].copy(), 0, A.matvec, [], None
    while True:
        block = extend_basis(basis[:held].T if held else None, new)
        added = slice(held, held := held + block.shape[1])
        basis[added] = block.T
        for vector, image in zip(basis[added], images[added], strict=True):
            image[:] = matvec(vector)
        projected[:held, added] = inner(images[:held].T, basis[added].T)
        values, weights = (part[..., :count].copy() for part in eigh(projected[:held, :held]))
        vectors = matmul(weights.T, basis[:held])
        residuals = matmul(weights.T, images[:held]) - values[:, None] * vectors
        sizes = row_norms(residuals)
        norms.append(float(sizes.max()))
        if size <= max(HARD_DENSE if is_hard else DENSE, most):
            # An exact solve also leaves a sector that the start is confined to.
            values, vectors = scipy.linalg.eigh(A.to_dense(), subset_by_index=(0, count - 1))
            return Pairs(values, vectors, norms[0], 0.0)
        floor = epsilon(start.dtype) * float(np.abs(projected).max())
        wanted = np.flatnonzero(sizes > max(tolerance, floor, REDUCTION * norms[0]))[: most - held]
        if not len(wanted):
            return Pairs(values, vectors.T, norms[0], norms[-1])
        new = (residuals[wanted] / sizes[wanted, None].astype(values.dtype)).T
        if is_hard:
            shifted = shifted or A.shifted(values[0] - max(SHIFT * abs(values[0]), floor))
            new = np.column_stack([shifted.solve(column, rtol=SOLVE_RTOL) for column in new.T])
        elif len(norms) == 1 and may_round and size >= SINGLE and is_double(start.dtype):
            matvec = _in_single(A, norms[0])
