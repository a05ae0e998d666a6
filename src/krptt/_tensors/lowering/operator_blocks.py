"""The blocks of a stored operator, for the charges of a train that it acts on."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._base.precision import epsilon
from ..._base.types import Array, DType
from ..._contraction.blocks.conserving import with_blocks
from ..._contraction.blocks.operator import BlockMode, BlockOperator
from ..._contraction.blocks.symmetry import Symmetry
from ..._contraction.cores.balance import balanced_if_needed
from ..._contraction.terms.factors import Diagonal, Implicit, ModeFactor, Sparse
from ..._contraction.terms.graph import by_factor
from ..nodes.operator import StoredOperator, filled
from ..operators.charged import ChargedOperator
from ..operators.content import content_of
from ..operators.kronecker import GraphOperator
from ..operators.tt_operator import TTOperator


def _entries(factor: ModeFactor | None, size: int) -> tuple[Array, Array, Array]:
    """The rows, the columns and the values."""
    if factor is None or isinstance(factor, Diagonal):
        return np.arange(size), np.arange(size), factor.matrix if factor else np.ones(size)
    if isinstance(factor, Sparse):
        listed = factor.matrix.tocoo()
        return listed.row, listed.col, listed.data
    matrix = factor.to_dense(factor.dtype) if isinstance(factor, Implicit) else factor.matrix
    rows, columns = np.nonzero(matrix)
    return rows, columns, matrix[rows, columns]


def _of_graph(A: GraphOperator, shape: tuple[int, ...]) -> list[BlockMode]:
    (edges, ranks), modes, known = A._graph, [], dict[object, tuple[Array, Array, Array]]()
    for k, size in enumerate(shape):
        indices, values = [], []
        for factor, left, right, weights in by_factor(edges[k]):
            if (factor, size) not in known:
                known[factor, size] = _entries(factor, size)
            rows, columns, entries = known[factor, size]
            places = np.broadcast_arrays(left[:, None], columns, rows, right[:, None])
            indices.append(np.reshape(places, (4, -1)))
            with np.errstate(under="ignore"):
                values.append(np.outer(weights, entries).ravel())
        shifts = [0] * ranks[k], [0] * ranks[k + 1]
        modes.append(BlockMode.of(np.hstack(indices), np.concatenate(values), *shifts).summed())
    return modes


def _of_cores(A: TTOperator) -> list[BlockMode]:
    if not isinstance(A, ChargedOperator):
        balanced_if_needed(A._merged_cores(), "the operator")  # names a core that holds NaN
    modes = []
    for core in A.cores:
        a, i, j, b = np.nonzero(core)
        shifts = [0] * len(core), [0] * core.shape[3]
        modes.append(BlockMode.of((a, j, i, b), core[a, i, j, b], *shifts))
    return modes


def stored_blocks(A: StoredOperator, symmetry: Symmetry, dtype: DType) -> BlockOperator | None:
    """None unless it is square, and changes every total by the same amount.

    `dtype` is the train's. Of the two precisions, the finer says what round-off is.
    """
    shape = tuple(map(len, symmetry.modes))
    if filled(A.output_shape, shape) != shape or filled(A.input_shape, shape) != shape:
        return None
    eps = min(epsilon(A.dtype), epsilon(dtype))
    key = symmetry.group.modulo, symmetry.modes, eps, content_of(A)
    known: Any = getattr(A, "_blocks", None)
    if known is None or known[0] != key:
        modes = _of_graph(A, shape) if isinstance(A, GraphOperator) else _of_cores(A)  # type: ignore[arg-type]
        A._blocks = known = key, with_blocks(modes, symmetry, eps, A._has_true_factors)
    found: BlockOperator | None = known[1]
    return found
