"""An operator one mode at a time: as a stored core, a graph of factors, or a sum or product."""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._base.cached import cached_property
from ..._base.memory import require_memory
from ..._base.precision import epsilon
from ..._base.types import Array, DType
from ..._contraction.terms.factors import Diagonal, Edge, Implicit, Sparse
from ..._kernels.native import eigh, matmul, operator_product
from ..._linalg import along_mode, environment_times_core

# So many sparse factorisations serve all blocks of a local system.
MOST_FACTORISATIONS = 64
# Blocks are grouped by the logarithm of their size above the least, from this part of its range on.
FINEST_GROUP = 1e-6

BlockSolver = Callable[[Array], Array]


def _away_from_zero(diagonal: Array) -> Array:
    top = (sizes := np.abs(diagonal)).max()
    return np.where(sizes > epsilon(diagonal.dtype) * top, diagonal, top or 1)


def _weighed(left: Array, values: Array, right: Array) -> Array:
    """out[α, m, β] = Σ left[a, α] values[a, m, b] right[b, β]."""
    joined = matmul(left.T, values.reshape(len(values), -1)).reshape(-1, len(right))
    return matmul(joined, right).reshape(left.shape[1], values.shape[1], -1)


class ModeOperator:
    """A stored core (R, n, n, R')."""

    matrix: Array | None = None  # (n R', R n), if it is stored

    def __init__(self, core: Array) -> None:
        self.core, self.ranks, self.size = core, (len(core), core.shape[3]), core.shape[1]
        self.matrix = core.transpose(1, 3, 0, 2).reshape(-1, len(core) * self.size).copy()

    def mirrored(self) -> ModeOperator:
        return ModeOperator(np.ascontiguousarray(self.core.transpose(3, 1, 2, 0)))

    def astype(self, dtype: DType) -> ModeOperator:
        return ModeOperator(self.core.astype(dtype))

    def adjoint(self) -> ModeOperator:
        return ModeOperator(self.core.swapaxes(1, 2).conj())

    def after(self, environment: Array, core: Array) -> Array:
        """An environment times a core, and then this mode: (bra · n) × (operator rank · r)."""
        core, rows = core.astype(environment.dtype, copy=False), len(environment) * self.size
        if self.matrix is None:
            return self.apply(environment_times_core(environment, core)).reshape(rows, -1)
        product = operator_product(environment, core, [self.matrix], [self.size], None)
        return product.reshape(rows, -1)

    def beside_identity(self) -> ModeOperator:
        """With one more index at each bond, between which it is the identity."""
        core = np.pad(self.to_dense(), ((0, 1), (0, 0), (0, 0), (0, 1)))
        core[-1, :, :, -1] = np.eye(self.size)
        return ModeOperator(core)

    def apply(self, block: Array) -> Array:
        """(c, R, n, r) to (c, n, R', r)."""
        count, _, _, columns = block.shape
        assert self.matrix is not None
        out = along_mode(self.matrix, block.reshape(count, -1, columns))
        return out.reshape(count, self.size, -1, columns)

    def to_dense(self) -> Array:
        return self.core

    @cached_property
    def traces(self) -> Array:
        """The mean diagonal entry of each block."""
        return np.asarray(self.to_dense().diagonal(0, 1, 2).mean(axis=2))

    def block_solver(self, left: Array, right: Array) -> BlockSolver:
        """Roughly solves with Σ left[a, α] core[a, b] right[b, β] for each (α, β)."""
        core = self.to_dense()
        flat = core.reshape(len(core), self.size**2, -1)
        mean = _weighed(left.sum(1, keepdims=True), flat, right.sum(1, keepdims=True))
        mean = mean.reshape(self.size, self.size)
        found = eigh(mean + mean.T.conj())
        vectors = np.eye(self.size, dtype=core.dtype) if found is None else found[1]
        moved = matmul(core.swapaxes(2, 3).reshape(-1, self.size), vectors)
        diagonals = (
            moved.reshape(len(core), self.size, -1, self.size) * vectors.conj()[:, None]
        ).sum(1)
        inverse = 1 / _away_from_zero(_weighed(left, diagonals.swapaxes(1, 2).copy(), right))
        adjoint = vectors.T.conj().copy()
        return lambda values: along_mode(vectors, inverse * along_mode(adjoint, values))


class GraphMode(ModeOperator):
    """The factors of a Kronecker operator on a large mode, times `scale`."""

    def __init__(
        self, edges: list[Edge], ranks: tuple[int, int], size: int, dtype: DType, scale: float
    ) -> None:
        self.edges, self.ranks, self.size, self.dtype, self.scale = edges, ranks, size, dtype, scale

    def mirrored(self) -> ModeOperator:
        edges = [edge.mirrored() for edge in self.edges]
        return GraphMode(edges, self.ranks[::-1], self.size, self.dtype, self.scale)

    def astype(self, dtype: DType) -> ModeOperator:
        return GraphMode(self.edges, self.ranks, self.size, dtype, self.scale)

    def adjoint(self) -> ModeOperator:
        edges = [
            Edge(a, b, f and f.adjoint(), weight.conjugate()) for a, b, f, weight in self.edges
        ]
        return GraphMode(edges, self.ranks, self.size, self.dtype, self.scale)

    def beside_identity(self) -> ModeOperator:
        (left, right), unit = self.ranks, np.full(self.size, 1 / self.scale)
        edge = Edge(left, right, Diagonal(unit, unit.dtype, "the identity"))
        return GraphMode(
            [*self.edges, edge], (left + 1, right + 1), self.size, self.dtype, self.scale
        )

    def apply(self, block: Array) -> Array:
        out = np.zeros((len(block), self.size, self.ranks[1], block.shape[3]), block.dtype)
        for edge in self.edges:
            out[:, :, edge.right] += edge.apply(block[:, edge.left])
        return out if self.scale == 1 else out * self.scale

    def to_dense(self) -> Array:
        core = np.zeros((self.ranks[0], self.size, self.size, self.ranks[1]), self.dtype)
        for left, right, factor, weight in self.edges:
            core[left, :, :, right] += (self.scale * weight) * (
                factor.to_dense(self.dtype) if factor else np.eye(self.size)
            )
        return core

    @cached_property
    def diagonals(self) -> Array:
        """(R, n, R'). For the user's code, a constant that one probe estimates."""
        out = np.zeros((self.ranks[0], self.size, self.ranks[1]), self.dtype)
        signs = np.random.default_rng(0).choice([-1, 1], (1, self.size, 1)).astype(self.dtype)
        for left, right, factor, weight in self.edges:
            if isinstance(factor, Implicit):
                out[left, :, right] += weight * (signs * factor.apply(signs)).mean()
            else:
                out[left, :, right] += weight * (factor.diagonal() if factor else 1)
        return out * self.scale

    @cached_property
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
            [self.scale * w * np.outer(left[a], right[b]).ravel() for a, b, _, w in self.edges]
        )
        # Blocks of like size share a factorisation. The sizes may span decades, so by their logs.
        sizes = np.abs(_weighed(left, self.traces[:, None], right)).ravel()
        order, most = np.argsort(sizes), MOST_FACTORISATIONS
        groups = np.array_split(order, min(len(order), most))
        if len(order) > most:
            logs = np.log(sizes[order] - sizes.min() + FINEST_GROUP * np.ptp(sizes) + 1e-300)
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


class SumMode(ModeOperator):
    """Parts side by side along both bonds, or on the one index of a bond at an end."""

    def __init__(
        self, parts: list[ModeOperator], weights: list[complex], ends: tuple[bool, ...]
    ) -> None:
        self.parts, self.weights, self.ends, self.size = parts, weights, ends, parts[0].size
        spans = []
        for side, is_end in enumerate(ends):
            starts = [0, *itertools.accumulate(part.ranks[side] for part in parts)]
            pairs = [(0, 1)] * len(parts) if is_end else itertools.pairwise(starts)
            spans.append([slice(*pair) for pair in pairs])
        self.blocks = list(zip(*spans, parts, weights, strict=True))
        self.ranks = spans[0][-1].stop, spans[1][-1].stop

    def mirrored(self) -> ModeOperator:
        return SumMode([part.mirrored() for part in self.parts], self.weights, self.ends[::-1])

    def astype(self, dtype: DType) -> ModeOperator:
        return SumMode([part.astype(dtype) for part in self.parts], self.weights, self.ends)

    def adjoint(self) -> ModeOperator:
        weights = [weight.conjugate() for weight in self.weights]
        return SumMode([part.adjoint() for part in self.parts], weights, self.ends)

    def apply(self, block: Array) -> Array:
        out = np.zeros((len(block), self.size, self.ranks[1], block.shape[3]), block.dtype)
        for left, right, part, weight in self.blocks:
            out[:, :, right] += weight * part.apply(np.ascontiguousarray(block[:, left]))
        return out

    def to_dense(self) -> Array:
        cores = [part.to_dense() for part in self.parts]
        out = np.zeros((self.ranks[0], self.size, self.size, self.ranks[1]), cores[0].dtype)
        for (left, right, _, weight), core in zip(self.blocks, cores, strict=True):
            out[left, :, :, right] += weight * core
        return out


class ProductMode(ModeOperator):
    """`outer` times `inner`. A bond's index is (outer, inner) in C order."""

    def __init__(self, outer: ModeOperator, inner: ModeOperator, is_swapped: bool = False) -> None:
        """If `is_swapped`, the index is (inner, outer), as it is for an adjoint."""
        self.outer, self.inner, self.size, self.is_swapped = outer, inner, inner.size, is_swapped
        self.ranks = outer.ranks[0] * inner.ranks[0], outer.ranks[1] * inner.ranks[1]

    def mirrored(self) -> ModeOperator:
        return ProductMode(self.outer.mirrored(), self.inner.mirrored(), self.is_swapped)

    def astype(self, dtype: DType) -> ModeOperator:
        return ProductMode(self.outer.astype(dtype), self.inner.astype(dtype), self.is_swapped)

    def adjoint(self) -> ModeOperator:
        return ProductMode(self.inner.adjoint(), self.outer.adjoint(), not self.is_swapped)

    def apply(self, block: Array) -> Array:
        (count, _, size, columns), outer, inner = block.shape, self.outer.ranks, self.inner.ranks
        if self.is_swapped:
            block = block.reshape(count, inner[0], outer[0], size, columns).swapaxes(1, 2)
        image = self.inner.apply(block.reshape(-1, inner[0], size, columns))
        out = self.outer.apply(image.reshape(count, outer[0], size, -1))
        out = out.reshape(count, size, outer[1], inner[1], columns)
        return (out.swapaxes(2, 3) if self.is_swapped else out).reshape(count, size, -1, columns)

    def to_dense(self) -> Array:
        outer, inner = self.outer.to_dense(), self.inner.to_dense()
        require_memory(outer.size * inner.nbytes // self.size**2, "a core of A", "use matvec")
        axes = (3, 0, 1, 4, 5, 2) if self.is_swapped else (0, 3, 1, 4, 2, 5)
        core = np.tensordot(outer, inner, (2, 1)).transpose(axes)
        return core.reshape(self.ranks[0], self.size, self.size, -1)
