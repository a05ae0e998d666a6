"""Changes to a few neighbouring cores, and the cuts after them, at a cost that is free of d.

As in Hastings's TEBD (J. Math. Phys. 50, 2009), the cores are orthonormal from the right, and each
bond keeps a factor of the Gram matrix on its left. A unitary gate leaves both intact elsewhere.
A cut only lowers those Gram matrices, so the errors that they give stay upper bounds.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._base.types import Array
from ..._kernels.native import (
    cholesky_factor,
    gram,
    householder_r,
    leading_rows,
    matmul,
    normalize,
    sum_squares,
    svd,
)
from ..._kernels.threads.team import SOLO
from ..scaling import epsilon
from .canonical import split_off_left, times_left, times_right


def is_unitary(matrix: Array) -> bool:
    defect = np.triu(gram(matrix)) - np.eye(len(matrix))
    return bool(np.abs(defect).max() <= 16 * len(matrix) * epsilon(matrix.dtype))


def _left_factor(matrix: Array) -> Array:
    """R with Rᴴ R = matrixᴴ matrix, for columns that are nearly orthogonal."""
    factor = cholesky_factor(gram(matrix))
    return householder_r(matrix) if factor is None else factor


class Register:
    """2**`exponent` times `cores`. The cuts may take `budget` of the norm, over `count` changes."""

    def __init__(self, cores: list[Array], caps: list[int], budget: float, count: int) -> None:
        """The cores are orthonormal from the right, but for the first."""
        self.cores, self.caps, self.budget, self.count = cores, caps, budget, count
        self.exponent, self.eps = normalize(cores[0]), epsilon(cores[0].dtype)
        self.orthonormal_from = 1
        self.left = [np.ones((1, 1), cores[0].dtype)]  # for the bonds where it is known
        self.errors = [0.0] * (len(cores) - 1)  # relative; each bond's, added in squares
        self.bound = 0.0  # the sum over all changes

    def weighted(self, k: int, core: Array) -> Array:
        return times_left(self.left[k], core).reshape(-1, core.shape[2])

    def prepare(self, first: int, last: int) -> None:
        """Restore what a change of these cores needs, if a gate that is not unitary spoilt it."""
        for k in range(self.orthonormal_from - 1, last, -1):
            self.cores[k], factor = split_off_left(self.cores[k], SOLO)
            self.exponent += normalize(factor)
            self.cores[k - 1], self.orthonormal_from = times_right(self.cores[k - 1], factor), k
            del self.left[k:]
        for k in range(len(self.left) - 1, first):
            self.left.append(householder_r(self.weighted(k, self.cores[k])))
            normalize(self.left[-1])

    def cut(self, k: int, core: Array, threshold: float) -> tuple[Array, float]:
        """Make `core` core k, with a smaller bond. Returns the rows that the next must take."""
        matrix, cap = self.weighted(k, core), self.caps[k + 1]
        normalize(matrix)
        square = sum_squares(matrix) or 1.0
        allowed, noise = square * max(threshold, 8 * self.eps) ** 2, 8 * self.eps * square
        # A Gram matrix serves if the tolerance or the cap keeps the cut well above its noise.
        found = None
        if allowed > 32 * noise or cap < min(matrix.shape):
            found = leading_rows(gram(matrix), True, max(allowed - noise, 0.0), cap)
        if found is None or max(allowed, found[1][-1]) <= 32 * noise:
            found, noise = leading_rows(matrix, False, allowed, cap), 0.0
        rows, error = found[0].T, math.sqrt((found[1][-1] + noise) / square)
        self.cores[k] = times_right(core, rows.T.conj())
        self.left[k + 1 : k + 2] = [_left_factor(matmul(matrix, rows.T.conj()))]
        self.errors[k] = math.hypot(self.errors[k], error)
        return np.ascontiguousarray(rows), error

    def threshold(self, bonds: int) -> float:
        """For the next change. What one leaves of its share goes to those after it."""
        self.count -= 1
        return max(self.budget - self.bound, 0.0) / (self.count + 1) / math.sqrt(max(bonds, 1))

    def finish(self, first: int, last: int, keeps_norm: bool) -> None:
        if not keeps_norm:
            del self.left[last + 1 :]
            self.exponent += normalize(self.cores[first])
        if not keeps_norm or self.orthonormal_from > first:
            self.orthonormal_from = first + 1

    def one(self, matrix: Array, k: int, keeps_norm: bool) -> None:
        self.cores[k] = np.ascontiguousarray(
            times_left(matrix, self.cores[k].swapaxes(0, 1).copy()).swapaxes(0, 1)
        )
        if not keeps_norm:
            del self.left[k + 1 :]
            self.exponent += normalize(self.cores[k])
            self.orthonormal_from = max(self.orthonormal_from, k + 1)

    def neighbours(self, gate: Array | None, k: int, keeps_norm: bool = True) -> None:
        """A gate (n, m, n, m) on modes k and k + 1. None exchanges them."""
        self.prepare(k, k + 1)
        (rank, n, _), (_, m, after) = self.cores[k].shape, self.cores[k + 1].shape
        pair = times_right(self.cores[k], self.cores[k + 1].reshape(-1, m * after))
        if gate is None:
            pair, n, m = pair.reshape(rank, n, m, after).swapaxes(1, 2), m, n
        else:
            columns = pair.reshape(rank, n * m, after).swapaxes(0, 1).reshape(n * m, -1)
            pair = (
                matmul(gate.reshape(n * m, -1), columns).reshape(n * m, rank, after).swapaxes(0, 1)
            )
        rows, error = self.cut(k, pair.reshape(rank, n, m * after), self.threshold(1))
        self.cores[k + 1], self.bound = rows.reshape(-1, m, after), self.bound + error
        self.finish(k, k + 1, keeps_norm)

    def distant(self, gate: Array, first: int, last: int, keeps_norm: bool) -> None:
        """As a sum of products, whose index runs through the cores between."""
        self.prepare(first, last)
        (n, m, _, _), cores = gate.shape, self.cores
        flat = gate.swapaxes(1, 2).reshape(n * n, m * m)
        values, vectors = svd(flat)
        vectors = vectors[:, : max(1, np.count_nonzero(values > 4 * self.eps * values[0]))]
        here, there = matmul(flat, vectors).reshape(n, n, -1), vectors.T.conj().reshape(-1, m, m)
        cores[first] = np.einsum("ijq,ajb->aiqb", here, cores[first]).reshape(
            len(cores[first]), n, -1
        )
        cores[last] = np.einsum("qij,ajb->qaib", there, cores[last]).reshape(
            -1, m, cores[last].shape[2]
        )
        for k in range(first + 1, last):
            cores[k] = np.kron(np.eye(len(there), dtype=gate.dtype)[:, None], cores[k])
        self.compress(first, last, keeps_norm)

    def compress(self, first: int, last: int, keeps_norm: bool) -> None:
        """Cut every bond between these cores."""
        cores, errors, threshold = self.cores, [], self.threshold(last - first)
        for k in range(last, first, -1):
            cores[k], factor = split_off_left(cores[k], SOLO)
            cores[k - 1] = times_right(cores[k - 1], factor)
        for k in range(first, last):
            rows, error = self.cut(k, cores[k], threshold)
            cores[k + 1] = times_left(rows, cores[k + 1])
            errors.append(error)
        self.bound += math.hypot(*errors)
        self.finish(first, last, keeps_norm)

    def compress_all(self) -> None:
        self.prepare(0, len(self.cores) - 1)
        self.compress(0, len(self.cores) - 1, False)

    def sort(self, places: Sequence[int]) -> None:
        """Move mode k to `places[k]`, by as few exchanges of neighbours as can be."""
        order = list(places)
        for turn in range(len(order)):
            for k in range(turn % 2, len(order) - 1, 2):
                if order[k] > order[k + 1]:
                    self.neighbours(None, k)
                    order[k : k + 2] = order[k + 1], order[k]
