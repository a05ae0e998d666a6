"""An operator as the train of its entries, whose modes have the size out · in."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..._base.types import Array, DType
from ..._base.validate import check_shapes, require_local
from ..._contraction.blocks.symmetry import Symmetry
from ..._contraction.cores.balance import balanced_if_needed
from ..._contraction.cores.delinearise import product_core
from ..._contraction.dense import entries as dense
from ..._contraction.scaling import Scaled
from ..._contraction.terms.factors import Diagonal
from ..._contraction.terms.graph import graph_cores
from ..lowering.front import scaled_values
from ..lowering.operator_blocks import stored_blocks
from ..lowering.sizes import size_of
from ..nodes.expression import Expression, Sum, as_expression
from ..nodes.operator import (
    Operator,
    OperatorProduct,
    OperatorSum,
    Shape,
    StoredOperator,
    act,
    filled,
    sized_inputs,
)
from ..nodes.tree import MAX_DEPTH, fold
from ..operators.charged import ChargedOperator, entries_of_blocks
from ..operators.kronecker import KroneckerOperator, with_factors
from ..operators.tt_operator import DiagonalOperator, TTOperator, operator_of
from ..trains.charged import ChargedTrain
from ..trains.rewrites import promoted
from ..trains.train import TensorTrain
from .merging import with_joined_terms

# A train of entries, or None for the identity, and the mode sizes of its rows.
Entries = tuple[Expression | None, Shape]


def stored_entries(A: StoredOperator, inputs: Shape, precision: DType) -> Expression:
    """In at least this precision. `inputs` has the size of every mode."""
    if isinstance(A, ChargedOperator):
        return promoted(A._entries, precision)
    if isinstance(A, TTOperator):
        return promoted(TensorTrain(A._merged_cores()), precision)
    assert isinstance(A, KroneckerOperator)
    outputs, dtype = filled(A.output_shape, inputs), np.promote_types(A.dtype, precision)
    return TensorTrain(graph_cores(A._graph, inputs, outputs, dtype))


def symmetry_in(A: Operator) -> Symmetry | None:
    """That of the first part which has charges."""

    def visit(node: Operator, parts: list[Symmetry | None]) -> Symmetry | None:
        own = node._symmetry if isinstance(node, ChargedOperator) else None
        return own or next(filter(None, parts), None)

    return fold(A, visit)


def _in_blocks(A: StoredOperator, symmetry: Symmetry | None, precision: DType) -> Expression | None:
    """The entries of a part without charges of its own, if it conserves those of another part."""
    if symmetry is None or isinstance(A, ChargedOperator):
        return None
    blocks = stored_blocks(A, symmetry, precision)
    return blocks and entries_of_blocks(blocks, symmetry, np.promote_types(A.dtype, precision))


def operator_like(A: Operator, entries: TensorTrain) -> TTOperator:
    """The operator of A's shapes with these entries. It has A's charges if they have blocks."""
    if isinstance(entries, ChargedTrain) and (symmetry := symmetry_in(A)):
        return ChargedOperator(entries, symmetry)
    return operator_of(entries.cores, A.output_shape, A.input_shape)


def _with_cores(A: StoredOperator, inputs: Shape, precision: DType) -> TTOperator:
    if isinstance(A, TTOperator):
        dtype = np.promote_types(A.dtype, precision)
        return A if dtype == A.dtype else TTOperator(core.astype(dtype) for core in A.cores)
    cores = stored_entries(A, inputs, precision).evaluate().cores
    return operator_of(cores, filled(A.output_shape, inputs), inputs)


def _of_product(A: TTOperator, right: Expression, inputs: Shape) -> Expression:
    """The entries of A @ B, where B has the entries `right` and the input shape `inputs`."""
    has_blocks = right._leading_train()._has_blocks
    if has_blocks or right._depth > MAX_DEPTH or max(inputs) <= size_of(right).rank:
        # The input index of B passes through, and no product is formed.
        pairs = zip(A.cores, inputs, strict=True)
        wide = (np.kron(core, np.eye(n, dtype=core.dtype)[None, :, :, None]) for core, n in pairs)
        return TTOperator(wide) @ right
    train = right if isinstance(right, TensorTrain) else right.evaluate()
    first, shift = balanced_if_needed(A._merged_cores(), "the operator")
    second, exponent = balanced_if_needed(train._stored, "the operator")
    cores = list(map(product_core, first, second, A.input_shape))
    return TensorTrain(cores)._scaled(train._weight.times(Scaled(1.0, shift + exponent)))


def entries_of(A: Operator, inputs: Shape, dtype: DType) -> Expression:
    """Each part is formed in the precision of `dtype`. `inputs` has the size of every mode."""
    precision, symmetry = np.finfo(dtype).dtype, symmetry_in(A)

    def multiply(part: StoredOperator, right: Entries) -> Entries:
        train, middle = right
        outputs = filled(part.output_shape, middle)
        if train is None:
            found = _in_blocks(part, symmetry, precision) or stored_entries(part, middle, precision)
            return found, outputs
        return _of_product(_with_cores(part, middle, precision), train, inputs), outputs

    def add(terms: list[tuple[Scaled, Any]]) -> Entries:
        return Sum([(weight, train) for weight, (train, _) in terms]), terms[0][1][1]

    identity: Entries = None, inputs
    train = act(with_joined_terms(A), identity, multiply, add)[0]
    assert train is not None
    return train


def as_tensor(value: object, name: str) -> Expression:
    """An expression as it is, and an operator as the train of its entries."""
    if isinstance(value, Operator):
        return entries_of(value, sized_inputs(value, name), value.dtype)
    return as_expression(value, name)


def dense_matrix(A: Operator) -> Array:
    train = as_tensor(A, "the operator")
    dense.require_array([math.prod(train.shape)], A.dtype)
    matrix: Array = dense.finished(*scaled_values(train, None), A.dtype).reshape(1, 1, -1)
    for out, inp in zip(A.output_shape, A.input_shape, strict=True):
        rows, columns, _ = matrix.shape
        matrix = matrix.reshape(rows, columns, out, -1).swapaxes(1, 2)
        matrix = matrix.reshape(rows * out, columns * inp, -1)
    return matrix.reshape(math.prod(A.output_shape), -1)


def lazy_diagonal(A: Operator) -> Expression:
    shape = sized_inputs(A, "the operator")
    check_shapes(A.output_shape, shape, "take the diagonal with output and input")
    return _diagonal(A, shape, np.finfo(A.dtype).dtype)


def _diagonal(A: Operator, shape: Shape, precision: DType) -> Expression:
    if isinstance(A, DiagonalOperator):
        return promoted(A._values, precision)
    if isinstance(A, KroneckerOperator):
        diagonals = with_factors(A, lambda _, f: Diagonal(f.diagonal(), f.dtype, f.name), shape)
        ones = TensorTrain.ones(shape, dtype=np.promote_types(A.dtype, precision))
        return diagonals @ ones
    if isinstance(A, OperatorSum):
        return Sum([(weight, _diagonal(part, shape, precision)) for weight, part in A.parts])
    has_diagonal_factor = any(isinstance(part, DiagonalOperator) for part in A._children)
    if isinstance(A, OperatorProduct) and has_diagonal_factor and A._depth <= MAX_DEPTH:
        return _diagonal(A.left, shape, precision) * _diagonal(A.right, shape, precision)
    found: Expression = entries_of(A, shape, precision)[
        tuple(slice(None, None, n + 1) for n in shape)
    ]
    return found


def identity_like(A: Operator) -> Operator:
    if None in A.input_shape:
        return KroneckerOperator([{}], shape=A.input_shape)
    return TTOperator.eye(A.input_shape, dtype=A.dtype)


def formed(
    x: object, name: str, action: str, precision: DTypeLike = np.float32
) -> TensorTrain | TTOperator:
    """The exact cores of any local tensor or operator, in at least this precision."""
    if isinstance(x, TTOperator):
        return x
    if isinstance(x, Operator):
        train = entries_of(x, sized_inputs(x, name), np.promote_types(x.dtype, precision))
        return operator_like(x, train.evaluate())
    if not isinstance(x, Expression):
        raise TypeError(f"{name} must be a TensorTrain or an operator, got {type(x).__name__}")
    require_local(x, action)
    return x.evaluate()
