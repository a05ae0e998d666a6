"""Bases for a ground state on dense cores, grown from the left end."""

from __future__ import annotations

import numpy as np

from ..._base.types import Array, DType
from ..._contraction.cores.window import LEFT, Basis, Window
from ..._kernels.native import matmul, next_environment, side_by_side
from ..._linalg import extend_basis, norm
from .._shared.growth import (
    LARGEST_MODE,
    LARGEST_RANK,
    SECOND,
    Growth,
    lowest_vectors,
    product_fields,
)
from .._shared.modes import ModeOperator
from .environments import DenseOperatorEnvironments


def _best_left_parts(environment: Array, mode: ModeOperator, fields: Array) -> Array:
    """Orthonormal columns for the lowest eigenvectors in each of these fields."""
    size = len(environment) * mode.size
    eye = np.eye(size, dtype=fields.dtype)
    blocks = mode.after(environment, eye.reshape(-1, mode.size, size)).reshape(size, -1, size)
    matrices = matmul(fields, blocks.swapaxes(0, 1).reshape(-1, size * size))
    values, vectors = lowest_vectors(matrices.reshape(-1, size, size), 2)
    return vectors[:, : min(len(fields), np.count_nonzero(values > SECOND**2))]


def _grown(
    modes: list[ModeOperator], dtype: DType, least: int, rng: np.random.Generator
) -> list[Array]:
    """Orthonormal cores for all modes but the last, of at least that rank."""
    is_small = max(mode.size for mode in modes) <= LARGEST_MODE
    fields = product_fields(modes, dtype, rng) if is_small and least <= LARGEST_RANK else None
    environment, cores = np.ones((1, 1, 1), dtype), []
    for k, mode in enumerate(modes[:-1]):
        size = len(environment) * mode.size
        basis = np.eye(size, size if size <= least else 0, dtype=dtype)
        if fields and size > least:
            basis = _best_left_parts(environment, mode, fields[k])
        if (missing := min(least, size) - basis.shape[1]) > 0:
            random = rng.standard_normal((size, missing)).astype(dtype)
            basis = side_by_side([basis, extend_basis(basis if basis.size else None, random)])
        rank = basis.shape[1]
        cores.append(np.ascontiguousarray(basis).reshape(-1, mode.size, rank))
        rows = next_environment(cores[-1], mode.after(environment, cores[-1]), None)[0]
        environment = rows.reshape(rank, -1, rank)
    return cores


def grow(
    H: DenseOperatorEnvironments, old: Window, least: int, rng: np.random.Generator
) -> tuple[Window, Growth]:
    modes = H.modes[LEFT]
    cores = _grown(modes, H.dtype, least, rng)
    last = rng.standard_normal((cores[-1].shape[2] if cores else 1, modes[-1].size, 1))
    window = Window([(last / norm(last)).astype(H.dtype)])
    window.ndim, window.sides = old.ndim, ([*map(Basis, cores)], [])
    return window, Growth()
