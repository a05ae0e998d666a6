"""An operator as AMEn sees it: one core at a time, stored or as a graph of factors."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._base.cached import cached_property
from ..._base.causes import LANES
from ..._base.types import Array, DType
from ..._contraction.cores.balance import balanced, is_tame
from ..._contraction.scaling import epsilon, is_double
from ..._contraction.terms.factors import Diagonal, Edge, Implicit, Sparse
from ..._kernels.native import batched_matmul, eigh, matmul, normalize
from ..._kernels.threads.team import SOLO
from ..._tensors.kronecker import KroneckerOperator
from ..._tensors.merging import TooLarge, exact_operator, merged
from ..._tensors.operator import Operator

# Up to this mode size, dense factors and cores are the fastest, whatever their zeros.
DENSE_MODE = 64

BlockSolver = Callable[[Array], Array]


def _away_from_zero(diagonal: Array) -> Array:
    floor = epsilon(diagonal.dtype) * np.abs(diagonal).max()
    return np.where(np.abs(diagonal) > floor, diagonal, np.abs(diagonal).max() or 1)


def _weighed(left: Array, values: Array, right: Array) -> Array:
    """out[α, m, β] = Σ left[a, α] values[a, m, b] right[b, β]."""
    joined = matmul(left.T, values.reshape(len(values), -1)).reshape(-1, len(right))
    return matmul(joined, right).reshape(left.shape[1], values.shape[1], -1)


def _along_mode(matrix: Array, core: Array) -> Array:
    out = np.empty_like(core)
    batched_matmul(matrix[None, None], core[None], out[None])
    return out


class ModeOperator:
    """A stored core (R, n, n, R')."""

    def __init__(self, core: Array) -> None:
        self.core, self.ranks, self.size = core, (len(core), core.shape[3]), core.shape[1]
        self.matrix = core.transpose(1, 3, 0, 2).reshape(1, 1, -1, len(core) * self.size).copy()

    def mirrored(self) -> ModeOperator:
        return ModeOperator(np.ascontiguousarray(self.core.transpose(3, 1, 2, 0)))

    def astype(self, dtype: DType) -> ModeOperator:
        return ModeOperator(self.core.astype(dtype))

    def beside_identity(self) -> ModeOperator:
        """With one more index at each bond, between which it is the identity."""
        core = np.pad(self.core, ((0, 1), (0, 0), (0, 0), (0, 1)))
        core[-1, :, :, -1] = np.eye(self.size)
        return ModeOperator(core)

    def apply(self, block: Array) -> Array:
        """(c, R, n, r) to (c, n, R', r)."""
        count, _, _, columns = block.shape
        out = np.empty((1, count, self.size * self.ranks[1], columns), block.dtype)
        batched_matmul(self.matrix, block.reshape(1, count, -1, columns), out)
        return out.reshape(count, self.size, -1, columns)

    def to_dense(self) -> Array:
        return self.core

    def traces(self) -> Array:
        """The mean diagonal entry of each block."""
        return np.asarray(self.core.diagonal(0, 1, 2).mean(axis=2))

    def block_solver(self, left: Array, right: Array) -> BlockSolver:
        """Roughly solves with Σ left[a, α] core[a, b] right[b, β] for each (α, β)."""
        core = self.to_dense()
        flat = core.reshape(len(core), self.size**2, -1)
        mean = _weighed(left.mean(1, keepdims=True), flat, right.mean(1, keepdims=True))
        mean = mean.reshape(self.size, self.size)
        found = eigh(mean + mean.T.conj())
        vectors = np.eye(self.size, dtype=core.dtype) if found is None else found[1]
        moved = matmul(core.swapaxes(2, 3).reshape(-1, self.size), vectors)
        diagonals = (
            moved.reshape(len(core), self.size, -1, self.size) * vectors.conj()[:, None]
        ).sum(1)
        inverse = 1 / _away_from_zero(_weighed(left, diagonals.swapaxes(1, 2).copy(), right))
        adjoint = vectors.T.conj().copy()
        return lambda values: _along_mode(vectors, inverse * _along_mode(adjoint, values))


class GraphMode(ModeOperator):
    """The factors of a Kronecker operator on a large mode, times `scale`."""

    def __init__(
        self, edges: list[Edge], ranks: tuple[int, int], size: int, dtype: DType, scale: float
    ) -> None:
        self.edges, self.ranks, self.size, self.dtype, self.scale = edges, ranks, size, dtype, scale

    def mirrored(self) -> ModeOperator:
        edges = [Edge(right, left, factor) for left, right, factor in self.edges]
        return GraphMode(edges, self.ranks[::-1], self.size, self.dtype, self.scale)

    def astype(self, dtype: DType) -> ModeOperator:
        return GraphMode(self.edges, self.ranks, self.size, dtype, self.scale)

    def beside_identity(self) -> ModeOperator:
        (left, right), unit = self.ranks, np.full(self.size, 1 / self.scale)
        edge = Edge(left, right, Diagonal(unit, unit.dtype, "the identity"))
        return GraphMode(
            [*self.edges, edge], (left + 1, right + 1), self.size, self.dtype, self.scale
        )

    def apply(self, block: Array) -> Array:
        out = np.zeros((len(block), self.size, self.ranks[1], block.shape[3]), block.dtype)
        for left, right, factor in self.edges:
            out[:, :, right] += factor.apply(block[:, left]) if factor else block[:, left]
        return out if self.scale == 1 else out * self.scale

    def to_dense(self) -> Array:
        core = np.zeros((self.ranks[0], self.size, self.size, self.ranks[1]), self.dtype)
        for left, right, factor in self.edges:
            core[left, :, :, right] += self.scale * (
                factor.to_dense(self.dtype) if factor else np.eye(self.size)
            )
        return core

    @cached_property
    def diagonals(self) -> Array:
        """(R, n, R'). For the user's code, a constant that one probe estimates."""
        out = np.zeros((self.ranks[0], self.size, self.ranks[1]), self.dtype)
        signs = np.random.default_rng(0).choice([-1, 1], (1, self.size, 1)).astype(self.dtype)
        for left, right, factor in self.edges:
            if isinstance(factor, Implicit):
                out[left, :, right] += (signs * factor.apply(signs)).mean()
            elif factor:
                is_vector = isinstance(factor, Diagonal)
                out[left, :, right] += factor.matrix if is_vector else factor.matrix.diagonal()
            else:
                out[left, :, right] += 1
        return out * self.scale

    def traces(self) -> Array:
        return np.asarray(self.diagonals.mean(axis=1))

    def block_solver(self, left: Array, right: Array) -> BlockSolver:
        factors = [edge.factor for edge in self.edges if edge.factor]
        inverse = 1 / _away_from_zero(_weighed(left, self.diagonals, right))
        if all(isinstance(f, Diagonal) for f in factors) or any(
            isinstance(f, Implicit) for f in factors
        ):
            return lambda values: np.asarray(values * inverse)
        if not any(isinstance(factor, Sparse) for factor in factors):
            return super().block_solver(left, right)
        try:
            return self.sparse_solver(left, right)
        except RuntimeError:  # a singular block
            return lambda values: np.asarray(values * inverse)

    def sparse_solver(self, left: Array, right: Array) -> BlockSolver:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        def as_sparse(factor: Any) -> Any:
            if factor is None or isinstance(factor, Diagonal):
                return sparse.diags(factor.matrix if factor else np.ones(self.size), format="csc")
            return sparse.csc_array(factor.matrix)

        matrices = [as_sparse(edge.factor) for edge in self.edges]
        weights = np.array(
            [self.scale * np.outer(left[a], right[b]).ravel() for a, b, _ in self.edges]
        )
        # Blocks of like size share a factorisation. The sizes may span decades, so by their logs.
        sizes = np.abs(_weighed(left, self.traces()[:, None], right)).ravel()
        order, most = np.argsort(sizes), 8 * LANES
        groups = np.array_split(order, min(len(order), most))
        if len(order) > most:
            logs = np.log(sizes[order] - sizes.min() + 1e-6 * np.ptp(sizes) + 1e-300)
            cuts = np.searchsorted(logs, np.linspace(logs[0], logs[-1], most // 2)[1:-1])
            groups = [group for group in np.split(order, cuts) if len(group)]
        solvers = []
        for group in groups:
            parts = map(operator.mul, weights[:, group].mean(axis=1), matrices)
            block = sparse.csc_array(functools.reduce(operator.add, parts), dtype=self.dtype)
            solvers.append(splu(block, permc_spec="MMD_AT_PLUS_A"))

        def solve(values: Array) -> Array:
            columns = values.swapaxes(1, 2).reshape(-1, self.size).copy()
            for group, solver in zip(groups, solvers, strict=True):
                columns[group] = solver.solve(columns[group].T).T
            return np.ascontiguousarray(columns.reshape(len(values), -1, self.size).swapaxes(1, 2))

        return solve


def swept_form(A: Operator, shape: tuple[int, ...], dtype: DType) -> Operator:
    """A as one stored operator of low rank, for a solver that will apply it very often."""
    A = merged(A, shape, dtype, products=max(shape) > DENSE_MODE)
    if not (isinstance(A, KroneckerOperator) and max(shape) > DENSE_MODE):
        with contextlib.suppress(TooLarge):
            return exact_operator(A, shape, np.promote_types(A.dtype, np.finfo(dtype).dtype))
    return A


def mode_operators(
    A: Operator, shape: tuple[int, ...], dtype: DType
) -> tuple[list[ModeOperator], int]:
    """Cores of moderate size, and the power of two that they are divided by."""
    if isinstance(A, KroneckerOperator) and max(shape) > DENSE_MODE:
        (edges, ranks), bound = A._graph, A._log_norm_bound(2)
        exponent = max(-1000, min(1000, round(bound / math.log(2)))) if math.isfinite(bound) else 0
        scales = [2.0**-exponent, *[1.0] * (len(shape) - 1)]
        bonds = itertools.pairwise(ranks)
        parts = zip(edges, bonds, shape, itertools.repeat(dtype), scales, strict=False)
        return [GraphMode(*part) for part in parts], exponent
    if A._children:
        with contextlib.suppress(TooLarge):
            A = exact_operator(A, shape, dtype)
    cores = [core.astype(dtype) for core in A._train(shape, dtype).evaluate().cores]
    if is_double(dtype) and len(shape) <= 2 * LANES and is_tame(cores, SOLO):
        exponent = sum(map(normalize, cores))  # so few cores cannot drift out of range
    else:
        scaled, exponent = balanced(cores, "A", SOLO)
        # Balancing makes the Frobenius norm 1, where the identity's should be.
        growth = [0, *np.round(np.cumsum(np.log2(shape)) / 2).astype(int).tolist()]
        pairs = zip(scaled, itertools.pairwise(growth), strict=True)
        cores, exponent = [core * 2.0 ** (b - a) for core, (a, b) in pairs], exponent - growth[-1]
    modes = [ModeOperator(c.reshape(len(c), n, n, -1)) for c, n in zip(cores, shape, strict=True)]
    return modes, exponent
