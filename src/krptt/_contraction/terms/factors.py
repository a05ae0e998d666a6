"""The matrices that a Kronecker operator applies to single modes."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..._base import validate
from ..._base.memory import require_memory
from ..._base.types import Array, DType
from ..._kernels.native import largest, matmul


class ModeFactor:
    """A dense matrix. Subclasses hold the other kinds."""

    is_identity = False

    def __init__(self, matrix: Any, dtype: DType, name: str) -> None:
        self.matrix, self.dtype, self.name = matrix, dtype, name
        self.shape = (int(matrix.shape[0]), int(matrix.shape[-1]))

    def apply(self, block: Array) -> Array:
        """Multiply the middle axis of a (c, n, r) array."""
        count, size, rank = block.shape
        columns = np.ascontiguousarray(block.swapaxes(0, 1)).reshape(size, count * rank)
        if self.dtype.kind != "c":
            # Real and imaginary parts as separate columns: half the flops, and real
            # factorisations behind a LinearOperator need not take complex input.
            columns = columns.view(columns.real.dtype)
        result = np.ascontiguousarray(self.multiply(columns), columns.dtype).view(block.dtype)
        return result.reshape(self.shape[0], count, rank).swapaxes(0, 1)

    def multiply(self, columns: Array) -> Any:
        return matmul(self.matrix.astype(columns.dtype, copy=False), columns)

    def conj(self) -> ModeFactor:
        if self.dtype.kind != "c":
            return self
        return type(self)(self.matrix.conj(), self.dtype, self.name)

    def adjoint(self) -> ModeFactor:
        return mode_factor(self.as_matrix(self.dtype).T.conj(), self.name)

    def to_dense(self, dtype: DType) -> Array:
        require_memory(
            self.shape[0] * self.shape[1] * 16, f"{self.name} as a core", "apply it with @"
        )
        matrix: Array = self.apply(np.eye(self.shape[1], dtype=dtype)[None])[0]
        return matrix

    def diagonal(self) -> Array:
        return np.asarray(self.matrix.diagonal())

    def as_matrix(self, precision: DType) -> Any:
        """What `mode_factor` would make this factor from, in at least this precision."""
        return self.matrix.astype(np.promote_types(self.dtype, precision), copy=False)

    def norm_bound(self, order: float) -> float:
        """Of the 2-norm or the ∞-norm."""
        sizes = abs(self.matrix).astype(float)
        rows, columns = float(sizes.sum(axis=1).max()), float(sizes.sum(axis=0).max())
        return rows if order == math.inf else math.sqrt(rows) * math.sqrt(columns)


class Summation(ModeFactor):
    """One row. It adds in double precision, since a long sum in single would lose most digits."""

    def multiply(self, columns: Array) -> Any:
        wider = np.promote_types(columns.dtype, self.matrix.dtype)
        return super().multiply(columns.astype(wider, copy=False))


class Selector(ModeFactor):
    """Some rows of the identity. Listed ones may repeat."""

    def __init__(self, rows: slice | Array, size: int) -> None:
        count = len(range(size)[rows] if isinstance(rows, slice) else rows)
        self.rows, self.shape, self.dtype = rows, (count, size), np.dtype("f")

    def apply(self, block: Array) -> Array:
        return block[:, self.rows]

    def norm_bound(self, order: float) -> float:
        if isinstance(self.rows, slice) or order == math.inf:
            return 1.0
        return math.sqrt(np.bincount(self.rows).max())


class Diagonal(ModeFactor):
    def __init__(self, diagonal: Array, dtype: DType, name: str) -> None:
        super().__init__(diagonal, dtype, name)
        self.is_identity = bool((diagonal == 1).all())

    def apply(self, block: Array) -> Array:
        result: Array = block * self.matrix[:, None]
        return result

    def diagonal(self) -> Array:
        return np.asarray(self.matrix)

    def as_matrix(self, precision: DType) -> Any:
        from scipy import sparse

        return sparse.csr_array(sparse.diags(super().as_matrix(precision)))

    def norm_bound(self, order: float) -> float:
        return float(np.abs(self.matrix).max())


class Sparse(ModeFactor):
    def multiply(self, columns: Array) -> Any:
        return self.matrix @ columns


class Implicit(ModeFactor):
    """A LinearOperator: the user's code, so its results are checked."""

    def multiply(self, columns: Array) -> Any:
        result = np.asarray(self.matrix.matmat(columns.copy()))
        if result.shape != (self.shape[0], columns.shape[1]):
            raise ValueError(f"{self.name} returned shape {result.shape} for {columns.shape}")
        if result.dtype.kind == "c" and self.dtype.kind != "c":
            raise TypeError(f"{self.name} has dtype {self.dtype} but returned complex values")
        result = np.ascontiguousarray(result, columns.dtype)
        if largest(result) == math.inf and largest(columns) < math.inf:
            raise ValueError(f"{self.name} returned NaN or infinity")
        return result

    def diagonal(self) -> Array:
        return self.to_dense(self.dtype).diagonal()

    def adjoint(self) -> ModeFactor:
        return Implicit(self.matrix.H, self.dtype, self.name)

    def as_matrix(self, precision: DType) -> Any:
        return self.matrix

    def norm_bound(self, order: float) -> float:
        # A Gaussian vector has less than 1/8 along the top singular vector once in 10.
        probes = np.random.default_rng(0).standard_normal((1, self.shape[1], 8)).astype(self.dtype)
        top = float(np.abs(self.apply(probes)).max()) * math.sqrt(self.shape[0])
        return 8 * top * (math.sqrt(self.shape[1]) if order == math.inf else 1)


class Edge(NamedTuple):
    """`weight` times a factor, between two states of a Kronecker operator. None is the identity."""

    left: int
    right: int
    factor: ModeFactor | None
    weight: complex = 1.0

    def apply(self, block: Array) -> Array:
        """Multiply the middle axis of a (c, n, r) array. The result may be that array itself."""
        product = self.factor.apply(block) if self.factor else block
        return product if self.weight == 1 else product * self.weight

    def mirrored(self) -> Edge:
        return Edge(self.right, self.left, self.factor, self.weight)


def mode_factor(value: Any, name: str) -> ModeFactor:
    from scipy import sparse
    from scipy.sparse.linalg import LinearOperator

    if isinstance(value, ModeFactor):
        return value
    matrix: Any = value
    if isinstance(value, LinearOperator) or sparse.issparse(value):
        dtype = validate.working_dtype(np.dtype(matrix.dtype), name)
    else:
        matrix, dtype = validate.numeric_array(value, name)
    if len(matrix.shape) != 2 or 0 in matrix.shape:
        raise ValueError(f"{name} must be a non-empty matrix or None, got shape {matrix.shape}")
    if isinstance(value, LinearOperator):
        return Implicit(matrix, dtype, name)
    if sparse.issparse(value):
        matrix = sparse.csr_array(matrix, dtype=dtype, copy=True)
        matrix.eliminate_zeros()
        values = matrix.data
    else:
        matrix = values = np.require(matrix, dtype, ["C", "A"])
    if not np.isfinite(values).all():
        raise ValueError(f"{name} contains NaN or infinity")
    diagonal = matrix.diagonal()
    square = matrix.shape[0] == matrix.shape[1]
    if square and np.count_nonzero(diagonal) == np.count_nonzero(values):
        return Diagonal(diagonal.copy(), dtype, name)
    return (Sparse if sparse.issparse(matrix) else ModeFactor)(matrix, dtype, name)
