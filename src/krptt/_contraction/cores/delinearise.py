"""Lower the ranks of an operator while every entry keeps its own relative accuracy.

An SVD mixes large entries with small ones, and its norm cannot see one entry among 2¹⁰⁰. Here a
bond index goes only if its column is a combination of others, entry by entry and with little
cancellation. This is the delinearisation of Hubig, McCulloch and Schollwöck (Phys. Rev. B 95,
2017), by elimination, and on the rows as well as on the columns.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..._base.memory import require_memory
from ..._base.precision import HARMLESS_CANCELLATION, epsilon, round_off
from ..._base.types import Array, DType
from ..._kernels.native import matmul, svd
from ..scaling import ldexp_array

# Up to so many columns, finding their groups takes longer than it saves.
FEW_COLUMNS = 32


def _groups(matrix: Array) -> Iterator[tuple[Array, Array]]:
    """The rows and the columns of each part that nonzero entries connect, such as a sector."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    (rows, columns), height = np.nonzero(matrix), len(matrix)
    links = coo_array((np.ones(len(rows)), (rows, height + columns)), (sum(matrix.shape),) * 2)
    labels = connected_components(links, directed=False)[1]
    for label in np.unique(labels[rows]):
        yield np.flatnonzero(labels[:height] == label), np.flatnonzero(labels[height:] == label)


def product_core(first: Array, second: Array, size: int) -> Array:
    """A core of A @ B from theirs. All have modes out·in, and A has `size` inputs."""
    require_memory(first.size * second.nbytes // size**2, "A @ B", "apply it as A @ (B @ x)")
    a, b = first.reshape(len(first), -1, size, first.shape[2]), second
    core = np.tensordot(a, b.reshape(len(b), size, -1, b.shape[2]), (2, 1))
    return core.transpose(0, 3, 1, 4, 2, 5).reshape(len(a) * len(b), -1, a.shape[3] * b.shape[2])


class Compressor:
    """For cores in double precision, whose entries are wanted to the precision of `dtype`."""

    def __init__(self, ndim: int, dtype: DType) -> None:
        self.noise = max(8 * round_off(np.dtype("d"), ndim), 2 * epsilon(dtype))
        self.reach = 2.0 ** (np.finfo(dtype).maxexp // 3)  # of a weight that cannot underflow
        self.refusals = 0  # how often a dependent column had to stay, for the accuracy of an entry

    def flushed(self, values: Array, sizes: Array) -> Array:
        """In place: zero what is only the round-off of terms of these sizes."""
        values[np.abs(values) <= self.noise * sizes] = 0
        return values

    def has_full_rank(self, matrix: Array, sizes: Array) -> bool:
        """A quick test that no column can go."""
        if len(matrix) < matrix.shape[1] or not matrix.any(axis=0).all():
            return False
        columns = sizes.max(axis=0)
        scaled = matrix / columns / (sizes / columns).max(axis=1, keepdims=True)
        return bool(np.isfinite(scaled).all() and svd(scaled)[0][-1] > math.sqrt(self.noise))

    def eliminated(self, matrix: Array, sizes: Array) -> tuple[list[int], Array]:
        """Independent columns, the sparsest first, and the weights that give all from them."""
        rest, terms = matrix.copy(), sizes.copy()
        order = np.lexsort((-sizes.max(axis=0), np.count_nonzero(matrix, axis=0)))
        kept, weights = list[int](), matrix[:0]
        while (is_left := np.take(rest.any(axis=0), order)).any() and len(kept) < min(matrix.shape):
            pivot = order[is_left.argmax()]
            rows = np.flatnonzero(rest[:, pivot])
            column = rest[rows, pivot]
            least_cancelled = np.argmax(np.abs(column) / terms[rows, pivot])
            ratios = rest[rows[least_cancelled]] / column[least_cancelled]
            ratios[pivot], change = 1, np.outer(column, ratios)
            terms[rows] += np.abs(change)
            rest[rows] = self.flushed(rest[rows] - change, terms[rows])
            change = np.outer(weights[:, pivot], ratios)
            weights = np.vstack([self.flushed(weights - change, np.abs(change)), ratios])
            kept.append(pivot)
        return kept, weights

    def skeleton(self, matrix: Array, sizes: Array) -> tuple[Array, Array]:
        """Columns, and weights with matrix = matrix[:, columns] · weights to within the noise."""
        kept, weights = self.eliminated(matrix, sizes)
        if not kept:
            return np.zeros(1, np.intp), np.zeros_like(matrix[:1])
        basis, magnitudes = matrix[:, kept], np.abs(weights)
        holds = np.abs(matrix - matmul(basis, weights)) <= self.noise * sizes
        holds &= matmul(np.abs(basis), magnitudes) <= HARMLESS_CANCELLATION * sizes
        in_range = (weights == 0) | ((1 / self.reach < magnitudes) & (magnitudes < self.reach))
        stays = ~(holds.all(axis=0) & in_range.all(axis=0))
        stays[kept] = True
        self.refusals += int(np.count_nonzero(stays) > len(kept))
        if np.count_nonzero(stays) >= len(matrix) + 1:  # the identity would be smaller
            return np.arange(len(stays)), matrix[:0]
        columns = np.flatnonzero(stays)
        result = np.zeros((len(columns), len(stays)), matrix.dtype)
        result[np.searchsorted(columns, kept)] = np.where(stays, 0, weights)
        result[np.arange(len(columns)), columns] = 1
        return columns, result

    def factors(self, matrix: Array, sizes: Array) -> tuple[Array, Array] | None:
        """Two matrices whose product it is, over a smaller bond; None if there are none."""
        if self.has_full_rank(matrix, sizes):
            return None
        columns, right = self.skeleton(matrix, sizes)
        left = matrix[:, columns]
        if not len(right):
            right = np.eye(len(columns), dtype=matrix.dtype)
        if not self.has_full_rank(left, sizes[:, columns]):
            rows, weights = self.skeleton(left.T, sizes[:, columns].T)
            if len(rows) < len(columns):
                left, right = weights.T, matmul(left[rows], right)
                # The scale stays at its mode, or it would pile up along the train.
                shifts = np.frexp(np.abs(right).max(axis=1))[1]
                left, right = ldexp_array(left, shifts), ldexp_array(right, -shifts[:, None])
        return (left, right) if len(right) < matrix.shape[1] else None

    def factors_by_group(self, matrix: Array, sizes: Array) -> tuple[Array, Array] | None:
        """As `factors`, for each group of columns that shares no row with the others."""
        if matrix.shape[1] <= FEW_COLUMNS or not matrix.any():
            return self.factors(matrix, sizes)
        parts = []
        for rows, columns in _groups(matrix):
            own = matrix[np.ix_(rows, columns)]
            found = self.factors(own, sizes[np.ix_(rows, columns)]) if len(columns) > 1 else None
            parts.append((rows, columns, *(found or (own, np.eye(len(columns))))))
        if (rank := sum(len(part[3]) for part in parts)) == matrix.shape[1]:
            return None
        left = np.zeros((len(matrix), rank), matrix.dtype)
        right, start = np.zeros((rank, matrix.shape[1]), matrix.dtype), 0
        for rows, columns, own_left, own_right in parts:
            kept = slice(start, start := start + len(own_right))
            left[rows, kept], right[kept, columns] = own_left, own_right
        return left, right

    def sweep(self, cores: list[Array]) -> bool:
        """From the left, in place. Tells whether a rank fell."""
        sizes, has_changed = np.abs(cores[0]), False
        for k, after in enumerate(cores[1:]):
            matrix = cores[k].reshape(-1, len(after))
            rows = np.flatnonzero(matrix.any(axis=1)) if matrix.any() else np.zeros(1, np.intp)
            found = self.factors_by_group(matrix[rows], sizes.reshape(matrix.shape)[rows])
            sizes = np.abs(after)
            if found:
                (left, right), has_changed = found, True
                whole = np.zeros((len(matrix), len(right)), matrix.dtype)
                whole[rows] = left
                sizes = matmul(np.abs(right), sizes.reshape(len(after), -1))
                moved = self.flushed(matmul(right, after.reshape(len(after), -1)), sizes)
                cores[k] = whole.reshape(len(cores[k]), -1, len(right))
                cores[k + 1] = moved.reshape(len(right), *after.shape[1:])
        return has_changed

    def compressed(self, cores: Sequence[Array]) -> list[Array]:
        """Sweeps to and fro, until one after the first changes nothing."""
        result, count, goes_on = list(cores), 0, True
        with np.errstate(all="ignore"):
            while goes_on:
                goes_on, count = self.sweep(result) or not count, count + 1
                result = [core.T for core in result[::-1]]
        result = [core.T for core in result[::-1]] if count % 2 else result
        return list(map(np.ascontiguousarray, result))

    def product(self, first: Array, second: Array, size: int) -> Array:
        with np.errstate(under="ignore"):
            sizes = product_core(np.abs(first), np.abs(second), size)
            return self.flushed(product_core(first, second, size), sizes)
