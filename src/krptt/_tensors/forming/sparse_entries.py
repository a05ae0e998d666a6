"""The entries of sparse operators as trains that leave out the pairs of indices that are zero.

Norms and inner products do not change by that. A product with a factor F is then a product with a
sparse matrix that takes the pair (m, j) to (i, j), with the weight F[i, m].
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._base.hardware import DENSE_MODE
from ..._base.memory import require_memory
from ..._base.types import Array, DType
from ..._contraction.scaling import Scaled
from ..._contraction.terms.factors import Diagonal, ModeFactor, Sparse
from ..nodes.expression import Expression, Sum
from ..nodes.operator import Operator, Shape, StoredOperator, act, filled
from ..nodes.tree import fold
from ..operators.kronecker import GraphOperator, KroneckerOperator, with_factors
from ..operators.tt_operator import DiagonalOperator
from ..trains.train import TensorTrain
from .entries import entries_of

# For each sparse mode, a SciPy array that is 1 wherever an entry may be nonzero.
Patterns = dict[int, Any]
Stage = tuple[Expression, Patterns, Shape]  # with the mode sizes of the rows


class OnRows(ModeFactor):
    """A factor on the row index of a mode that has all pairs."""

    def __init__(self, factor: ModeFactor, columns: int) -> None:
        self.factor, self.dtype, self.name = factor, factor.dtype, factor.name
        self.shape = factor.shape[0] * columns, factor.shape[1] * columns

    def apply(self, block: Array) -> Array:
        count, _, rank = block.shape
        rows = block.reshape(count, self.factor.shape[1], -1)
        return self.factor.apply(rows).reshape(count, -1, rank)

    def norm_bound(self, order: float) -> float:
        return self.factor.norm_bound(order)


def _pairs(pattern: Any) -> tuple[Array, Array]:
    listed = pattern.tocoo()
    return listed.row.astype(np.int64), listed.col.astype(np.int64)


def _united(patterns: Sequence[Any]) -> Any:
    return sum(patterns[1:], patterns[0]).astype(bool).astype(float)


def _sum_patterns(terms: Sequence[tuple[Scaled, Patterns]]) -> Patterns:
    return {k: _united([patterns[k] for _, patterns in terms]) for k in terms[0][1]}


def _after(A: StoredOperator, patterns: Patterns) -> Patterns:
    if not isinstance(A, KroneckerOperator):
        return patterns
    found = {}
    for k, pattern in patterns.items():
        factors = {term.get(k) for _, term in A._table}
        ones = [f and f.as_matrix(f.dtype).astype(bool).astype(float) for f in factors]
        found[k] = _united([pattern if one is None else one @ pattern for one in ones])
    return found


class Support:
    """For each sparse mode and number of rows, the pairs that any partial product may have."""

    def __init__(self, operators: Sequence[Operator], inputs: Shape, modes: list[int]) -> None:
        from scipy import sparse

        self.inputs = inputs
        self.identity = {k: sparse.csr_array(sparse.identity(inputs[k])) for k in modes}
        seen = [self.identity]

        def multiply(part: StoredOperator, patterns: Patterns) -> Patterns:
            seen.append(_after(part, patterns))
            return seen[-1]

        for A in operators:
            act(A, self.identity, multiply, _sum_patterns)
        self.keys: dict[tuple[int, int], Array] = {}
        for k, pattern in (item for patterns in seen for item in patterns.items()):
            (rows, columns), kind = _pairs(pattern), (k, pattern.shape[0])
            known = self.keys.get(kind, np.zeros(1, np.int64))  # a mode cannot be empty
            self.keys[kind] = np.union1d(known, rows * inputs[k] + columns)

    def places(self, k: int, height: int, rows: Array, columns: Array) -> Array:
        return np.asarray(np.searchsorted(self.keys[k, height], rows * self.inputs[k] + columns))

    def rows(self, k: int, height: int) -> Array:
        """The row of each index of mode k."""
        keys = self.keys[k, height] if k in self.identity else np.arange(height * self.inputs[k])
        return np.asarray(keys // self.inputs[k])

    def unit(self, k: int, dtype: DType) -> Array:
        size = self.inputs[k]
        if k not in self.identity:
            require_memory(size**2 * dtype.itemsize, f"mode {k} of x", "give it sparse factors")
            return np.eye(size, dtype=dtype).ravel()
        return np.asarray(self.keys[k, size] % (size + 1) == 0, dtype)

    def lifted(self, k: int, factor: ModeFactor, pattern: Any) -> Any:
        from scipy import sparse

        if pattern is None:
            return OnRows(factor, self.inputs[k])
        (height, width), (middle, columns) = factor.shape, _pairs(pattern)
        picked = factor.as_matrix(factor.dtype).tocsc()[:, middle].tocoo()
        after = self.places(k, height, picked.row.astype(np.int64), columns[picked.col])
        before = self.places(k, width, middle, columns)[picked.col]
        shape = len(self.keys[k, height]), len(self.keys[k, width])
        return sparse.csr_array((picked.data, (after, before)), shape)

    def multiply(self, A: StoredOperator, stage: Stage) -> Stage:
        x, patterns, heights = stage
        if isinstance(A, DiagonalOperator):
            cores = (c[:, self.rows(k, heights[k])] for k, c in enumerate(A._values.cores))
            return TensorTrain(cores) * x, patterns, heights
        assert isinstance(A, KroneckerOperator)
        y = with_factors(A, lambda k, factor: self.lifted(k, factor, patterns.get(k)), x.shape) @ x
        return y, _after(A, patterns), filled(A.output_shape, heights)

    def entries(self, A: Operator, dtype: DType) -> Expression:
        def add(terms: list[tuple[Scaled, Stage]]) -> Stage:
            weights, stages = zip(*terms, strict=True)
            trains, patterns, heights = zip(*stages, strict=True)
            united = _sum_patterns(list(zip(weights, patterns, strict=True)))
            return Sum(list(zip(weights, trains, strict=True))), united, heights[0]

        units = [self.unit(k, dtype) for k in range(len(self.inputs))]
        start: Stage = TensorTrain.from_vectors(units), self.identity, self.inputs
        return act(A, start, self.multiply, add)[0]


def _sparse_modes(operators: Sequence[Operator], inputs: Shape) -> list[int]:
    modes = {k for k, size in enumerate(inputs) if size > DENSE_MODE}

    def visit(node: Operator, parts: list[None]) -> None:
        if not parts and not isinstance(node, GraphOperator):
            modes.clear()  # it holds all entries anyway
        elif isinstance(node, KroneckerOperator):
            items = (item for _, term in node._table for item in term.items())
            modes.difference_update(k for k, f in items if not isinstance(f, Sparse | Diagonal))

    for A in operators if modes else ():
        fold(A, visit)
    return sorted(modes)


def comparable_entries(
    operators: Sequence[Operator], inputs: Shape, dtype: DType
) -> list[Expression]:
    """Trains that have the operators' norms, and their inner products with each other."""
    if not (modes := _sparse_modes(operators, inputs)):
        return [entries_of(A, inputs, dtype) for A in operators]
    support = Support(operators, inputs, modes)
    return [support.entries(A, dtype) for A in operators]
