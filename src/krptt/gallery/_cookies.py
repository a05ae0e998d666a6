"""The cookie problem: diffusion with one uncertain coefficient per disc."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base import validate
from .._base.optional import require
from .._base.public import Public
from .._base.types import Array
from .._tensors.operators.kronecker import KroneckerOperator
from .._tensors.trains.train import TensorTrain


@dataclass(frozen=True, repr=False, eq=False)
class CookieProblem(metaclass=Public):
    """The systems ``(A0 + rho1 A1 + ... + rhop Ap) u = load`` for all parameters at once.

    Mode 0 is space, and mode i runs over the values of ``rhoi``.

    Attributes
    ----------
    operator : KroneckerOperator
    rhs : TensorTrain
    preconditioner : KroneckerOperator
        Solves with ``A0 + A1 + ... + Ap`` in the first mode.
    matrices : tuple of sparse arrays
        ``A0`` to ``Ap``.
    load : ndarray
    parameters : ndarray
        The n values that each parameter takes.
    """

    operator: KroneckerOperator
    rhs: TensorTrain
    preconditioner: KroneckerOperator
    matrices: tuple[Any, ...]
    load: Array
    parameters: Array

    def __repr__(self) -> str:
        return f"CookieProblem(shape={validate.brief(self.rhs.shape)})"


def from_matrices(matrices: Sequence[Any], load: Array, parameters: Array) -> CookieProblem:
    from scipy import sparse
    from scipy.sparse.linalg import LinearOperator, splu

    discs, values = len(matrices) - 1, np.diag(parameters)
    terms = [
        [matrix, *(values if j == i else None for j in range(1, discs + 1))]
        for i, matrix in enumerate(matrices)
    ]
    total: Any = sparse.csc_array(sum(matrices[1:], matrices[0]))
    total.eliminate_zeros()
    factors = splu(total, permc_spec="MMD_AT_PLUS_A")

    def solve(columns: Array) -> Any:
        return factors.solve(columns)

    inverse = LinearOperator(total.shape, matvec=solve, matmat=solve, dtype=np.dtype(float))
    rhs = TensorTrain([load[None, :, None], *[np.ones((1, len(parameters), 1))] * discs])
    preconditioner = KroneckerOperator([[inverse, *[None] * discs]])
    return CookieProblem(
        KroneckerOperator(terms), rhs, preconditioner, tuple(matrices), load, parameters
    )


def cookies(
    discs: int = 4, n: int = 8, *, cells: int = 44, interval: tuple[float, float] = (1.0, 10.0)
) -> CookieProblem:
    """−div(σ ∇u) = 1 on the unit square with u = 0 on its edge; σ = 1 + ρᵢ in disc i, else 1.

    Assembled with scikit-fem (extra ``fem``) from linear elements. The discs sit on the smallest
    square grid that holds them, each as wide as half its grid cell. The mesh does not follow
    them: they enter through the quadrature points.

    Parameters
    ----------
    discs : int
        The number of discs; the train has one mode more.
    n : int
        The number of equally spaced values of each parameter.
    cells : int
        Mesh cells per side, for (cells − 1)² unknowns.
    interval : (float, float)
        The range of each parameter. The paper takes (1, 10) for four discs and (1, 5) for seven.

    Examples
    --------
    >>> from krptt import gallery
    >>> gallery.cookies(discs=2, n=5, cells=8).rhs.shape  # doctest: +SKIP
    (49, 5, 5)
    """
    side = math.isqrt(validate.integer(discs, "discs") - 1) + 1
    n, cells = validate.integer(n, "n"), validate.integer(cells, "cells", 2 * side)
    ends = validate.numeric_array(interval, "interval")[0]
    if ends.shape != (2,) or ends.dtype.kind == "c" or not -1 < ends[0] <= ends[1] < math.inf:
        raise ValueError(f"interval must be (low, high) with -1 < low <= high, got {interval!r}")
    fem = require("skfem", "scikit-fem")
    ticks = np.linspace(0, 1, cells + 1)
    basis = fem.Basis(fem.MeshTri.init_tensor(ticks, ticks), fem.ElementTriP1(), intorder=4)
    interior = basis.complement_dofs(basis.get_dofs())
    points = np.asarray(basis.global_coordinates())
    regions = [np.ones(points.shape[1:])]
    for disc in range(discs):
        center = (np.array(divmod(disc, side)) + 0.5) / side
        regions.append(1.0 * (np.hypot(*(points - center[:, None, None])) < 0.25 / side))
    form = fem.BilinearForm(lambda u, v, w: w.region * (u.grad * v.grad).sum(axis=0))
    matrices = [form.assemble(basis, region=r)[interior][:, interior] for r in regions]
    load = fem.LinearForm(lambda v, w: 1.0 * v).assemble(basis)[interior]
    return from_matrices(matrices, load, np.linspace(ends[0], ends[1], n))
