"""The dense linear algebra of the solvers.

It goes through krptt's BLAS: NumPy bundles another, whose idle threads would spin against ours.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.linalg

from ._base.precision import round_off
from ._base.types import Array
from ._kernels import native
from ._kernels.native import (
    along_mode,
    inner,
    krylov_exponential,
    largest,
    matmul,
    multiply_by_power,
    normalize,
)
from ._kernels.threads.team import SOLO

__all__ = [
    "along_mode",
    "eigh",
    "environment_times_core",
    "extend_basis",
    "gmres_cycle",
    "inner",
    "krylov_exponential",
    "largest",
    "matmul",
    "multiply_by_power",
    "norm",
    "normalize",
    "row_norms",
    "svd",
    "with_gaps",
]

# The workspace of LAPACK's blocked routines, per column.
WORK_PER_COLUMN = 64


def norm(values: Array) -> float:
    return math.sqrt(native.sum_squares(values))


def row_norms(matrix: Array) -> Array:
    return np.sqrt(native.column_squares(matrix.T))


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Rising eigenvalues and their vectors, from the upper triangle."""
    found = native.eigh(matrix)
    if found is None:
        raise FloatingPointError("a local eigenproblem is not finite")
    return found[0][::-1].astype(matrix.real.dtype), np.ascontiguousarray(found[1][:, ::-1])


def svd(matrix: Array) -> tuple[Array, Array]:
    """Falling singular values, and the left vectors."""
    values, vectors = native.svd(matrix.T)
    return values, np.ascontiguousarray(vectors.conj())


def extend_basis(basis: Array | None, columns: Array) -> Array:
    """Orthonormal columns for what `basis` lacks of these, which are overwritten."""
    return native.extend_basis(basis, columns, SOLO)


def environment_times_core(environment: Array, core: Array) -> Array:
    """(bra, R, ket) and (ket, n, r) give (bra, R, n, r)."""
    rows, rank, ket = environment.shape
    product = matmul(environment.reshape(rows * rank, ket), core.reshape(ket, -1))
    return product.reshape(rows, rank, core.shape[1], -1)


def gmres_cycle(
    matvec: Callable[[Array], Array], residual: Array, tolerance: float, steps: int
) -> Array:
    """One cycle of GMRES (Saad and Schultz 1986) from zero, on flat vectors."""
    start, noise = norm(residual), round_off(residual.dtype)
    basis, hessenberg = native.arnoldi(matvec, residual / start, tolerance / start, noise, steps)
    target = start * np.eye(len(hessenberg), 1, dtype=residual.dtype)
    solve: Any = scipy.linalg.get_lapack_funcs("gelsy", (hessenberg,))
    pivots, count = np.zeros(len(basis), np.int32), len(basis)
    weights = solve(hessenberg, target, pivots, noise, WORK_PER_COLUMN * (count + 1))[1][:count]
    return matmul(basis.T, weights)[:, 0]


def with_gaps(cores: Sequence[Array], places: Sequence[int], sizes: Sequence[int]) -> list[Array]:
    """The cores of an operator at these rising places, and the identity on the other modes."""
    given, found, rank = dict(zip(places, cores, strict=True)), [], 1
    for k, size in enumerate(sizes):
        if k not in given:
            eye = np.eye(rank, dtype=cores[0].dtype), np.eye(size, dtype=cores[0].dtype)
            given[k] = np.einsum("ab,ij->aijb", *eye)
        found.append(given[k])
        rank = given[k].shape[3]
    return found
