"""Small, growing bases for the modes on which a Kronecker operator has few factors.

Step j of GMRES spans only the products of j such factors with the mode's vectors in b. In an
Arnoldi basis of those, F U = U H holds to round-off, so the small system is the full one.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._base.hardware import DENSE_MODE
from ..._base.precision import epsilon
from ..._base.types import Array, DType
from ..._contraction.scaling import ONE, normalize_core
from ..._contraction.terms.factors import ModeFactor
from ..._contraction.terms.shared_factors import local_factor
from ..._kernels.native import (
    batched_matmul,
    inner,
    matmul,
    multiply_by_power,
    read_only,
    sum_squares,
)
from ..._tensors.lowering.values import is_entrywise
from ..._tensors.nodes.expression import Expression
from ..._tensors.operators.kronecker import KroneckerOperator, with_factors
from ..._tensors.trains.combinations import linear_combination
from ..._tensors.trains.train import TensorTrain

# A basis pays if after this many steps it has at most this part of the mode's size, and this size.
TRIAL_STEPS, WORTHWHILE, LARGEST = 10, 0.75, 512
# In eps, what is left of a vector that the basis already holds.
NOISE = 16
# A factor is kept sparse if at most this part of its entries is not zero.
SPARSE = 0.1
# A train with more vectors than this for each index of a mode will span it anyway.
MOST_VECTORS = 16


class ModeBasis:
    """Block Arnoldi, one vector at a time. Vectors are rows."""

    def __init__(self, x: Expression, k: int, factors: Sequence[ModeFactor], dtype: DType) -> None:
        """For mode k of x. Each process holds its own part of every vector."""
        self.team, self.size, self.noise = x._team, x.shape[k], NOISE * epsilon(dtype)
        self.rows = np.empty((0, x._team.held(x.shape)[k]), dtype)
        self.factors = {factor: local_factor(factor, k, x._team, x._team) for factor in factors}
        self.images: dict[ModeFactor, list[Array]] = {factor: [] for factor in factors}
        self.start = 0  # the size that holds b and x0
        self.reaches: list[int] = []  # the size that holds all images of the first j + 1 vectors

    def coordinates(self, columns: Array, count: int) -> Array:
        return self.team.total(inner(self.rows[:count].T, columns))

    def absorb(self, vector: Array) -> Array:
        """The coordinates of a vector, after adding what is new in it."""
        rest, count = np.array(vector, self.rows.dtype)[:, None], len(self.rows)
        exponent = normalize_core(rest, self.team)
        norm, coordinates = self.team.total(sum_squares(rest)) ** 0.5, np.zeros(count, rest.dtype)
        for _ in range(2):  # twice, since the vector mostly lies in the basis but for round-off
            part = self.coordinates(rest, count)
            rest, coordinates = rest - matmul(self.rows.T, part), coordinates + part[:, 0]
        length = self.team.total(sum_squares(rest)) ** 0.5
        if length > self.noise * norm and count < self.size:
            self.rows = np.concatenate([self.rows, rest.T / length])
            coordinates = np.append(coordinates, np.array(length, rest.dtype))
        coordinates[np.abs(coordinates) < self.noise / NOISE * norm] = 0
        multiply_by_power(coordinates, exponent)
        return coordinates

    def reach(self, count: int, limit: float = np.inf) -> int:
        """The size that holds the images of the first `count` vectors; or one above `limit`."""
        while len(self.reaches) < count and len(self.rows) <= limit:
            vector = self.rows[len(self.reaches)][None, :, None]
            for factor, images in self.images.items():
                images.append(self.absorb(self.factors[factor].apply(vector)[0, :, 0]))
            self.reaches.append(len(self.rows))
        return self.reaches[count - 1] if len(self.reaches) >= count else len(self.rows)

    def matrix(self, factor: ModeFactor, count: int, size: int) -> Any:
        """The factor on the first `count` of `size` coordinates."""
        matrix = np.zeros((size, size), self.rows.dtype)
        for j, image in enumerate(self.images[factor][:count]):
            matrix[: len(image), j] = image
        if size > DENSE_MODE and np.count_nonzero(matrix) < SPARSE * matrix.size:
            import scipy.sparse

            return scipy.sparse.csr_array(matrix)
        return matrix


def _mode_basis(
    k: int, trains: list[TensorTrain], operators: list[KroneckerOperator], dtype: DType
) -> ModeBasis | None:
    size = trains[0].shape[k]
    factors = [
        list(dict.fromkeys(f for _, term in A._table if (f := term.get(k)))) for A in operators
    ]
    limit = min(WORTHWHILE * size, LARGEST)
    if any(x.ranks[k] * x.ranks[k + 1] > MOST_VECTORS * size for x in trains):
        return None
    basis = ModeBasis(trains[0], k, [factor for some in factors for factor in some], dtype)
    for x in trains:
        for vector in itertools.chain.from_iterable(x._stored[k].swapaxes(1, 2)):
            if len(basis.rows) <= limit:
                basis.absorb(vector)
    basis.start = count = len(basis.rows)
    if not 0 < count <= limit:
        return None
    for steps in range(TRIAL_STEPS * sum(map(bool, factors)), 0, -1):
        # Growth seldom slows, so a step that takes more than its share ends the trial early.
        share = count + (limit - count) / steps
        if (count := basis.reach(count, share)) > share:
            return None
    return basis


def padded(x: Expression, shape: tuple[int, ...]) -> Expression:
    """x with zeros after the slices of each mode."""
    if x.shape == shape:
        return x
    if isinstance(x, TensorTrain):
        team = x._team.resized(shape)
        pairs = zip(x._stored, team.held(shape), strict=True)
        cores = [
            c if c.shape[1] == n else np.pad(c, ((0, 0), (0, n - c.shape[1]), (0, 0)))
            for c, n in pairs
        ]
        return x._with_cores(cores, 0, team=team)
    if is_entrywise(x):
        return x._rebuilt([padded(part, shape) for part in x._children])
    sizes = zip(shape, x.shape, strict=True)
    return KroneckerOperator([[None if n == m else np.eye(n, m, dtype="f") for n, m in sizes]]) @ x


def aligned(terms: Sequence[Expression]) -> list[Expression]:
    shape = tuple(map(max, zip(*(x.shape for x in terms), strict=True)))
    return [padded(x, shape) for x in terms]


def combination(terms: Sequence[Expression], weights: Sequence[Any] | Array) -> Expression:
    """`linear_combination` of tensors in bases of different sizes."""
    return linear_combination(aligned(terms), weights)


class Subspaces:
    """The bases of the modes where they pay. `trains` are b and x0; `operators` A and M."""

    def __init__(
        self, trains: list[TensorTrain], operators: list[KroneckerOperator], dtype: DType
    ) -> None:
        found = {k: _mode_basis(k, trains, operators, dtype) for k in range(trains[0].ndim)}
        self.bases = {k: basis for k, basis in found.items() if basis}
        self.dtype, self.team = dtype, trains[0]._team

    def inside(self, x: TensorTrain) -> TensorTrain:
        """The coordinates of one of the trains that the bases started from."""
        cores = [core.astype(self.dtype) for core in x._stored]
        shape = [self.bases[k].start if k in self.bases else n for k, n in enumerate(x.shape)]
        team = self.team.resized(shape, cyclic=self.bases)
        for k, basis in self.bases.items():
            left, size, right = cores[k].shape
            vectors = cores[k].swapaxes(0, 1).reshape(size, left * right)
            coordinates = basis.coordinates(vectors, basis.start).reshape(-1, left, right)
            cores[k] = coordinates[team.share(k)].swapaxes(0, 1)
        return x._with_cores(cores, 0, team=team)

    def in_full_space(self, x: TensorTrain) -> TensorTrain:
        cores = list(x.astype(self.dtype).cores)
        for k, basis in self.bases.items():
            rows, (left, _, right) = basis.rows[: x.shape[k]], cores[k].shape
            small = np.zeros((left, len(rows), right), self.dtype)
            small[:, x._team.share(k)] = cores[k]
            cores[k] = np.empty((left, rows.shape[1], right), self.dtype)
            batched_matmul(rows.T[None, None], self.team.total(small)[None], cores[k][None])
        return x._like(read_only(cores), ONE, self.team)

    def still_pay(self, x: TensorTrain) -> bool:
        return all(x.shape[k] <= max(DENSE_MODE, b.size / 2) for k, b in self.bases.items())

    def apply(self, operator: KroneckerOperator, x: Expression) -> Expression:
        shape = list(x.shape)
        small: dict[tuple[int, ModeFactor | None], Any] = {}
        for k, basis in self.bases.items():
            for factor in {term.get(k) for _, term in operator._table}:
                if factor:
                    shape[k] = basis.reach(x.shape[k])
                    small[k, factor] = basis.matrix(factor, x.shape[k], shape[k])
        reduced = with_factors(operator, lambda k, f: small[k, f] if k in self.bases else f, shape)
        return reduced @ padded(x, tuple(shape))
