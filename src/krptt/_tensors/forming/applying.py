"""``A @ x``: the form in which A acts, and the checks before it does."""

from __future__ import annotations

import contextlib

import numpy as np

from ..._base.types import DType
from ..._base.validate import check_shapes
from ..._contraction.blocks.core import symmetry_of
from ..._contraction.blocks.symmetry import Symmetry
from ..lowering.operator_blocks import stored_blocks
from ..nodes.expression import Expression, Sum
from ..nodes.operator import Operator, OperatorSum, Product, StoredOperator, act, filled
from ..nodes.tree import fold
from ..operators.kronecker import KroneckerOperator
from ..operators.tt_operator import TTOperator
from ..trains.charged import ChargedTrain
from .exact import exact_operator
from .merging import TooLarge, merged, with_joined_terms


def applied(A: Operator, x: Expression) -> Expression:
    def check() -> object:
        check_shapes(A.input_shape, x.shape, "form A @ x with input and train")
        return x._team.is_distributed and fold(with_joined_terms(A), _outline)

    x._team.together(check, same=lambda outline: outline)
    if isinstance(A, StoredOperator):
        return Product(A, x)
    A = with_joined_terms(A)
    if isinstance(lead := x._leading_train(), ChargedTrain):
        A = conserving_form(A, symmetry_of(lead._blocks), lead.dtype)
    return act(A, x, Product, Sum)


def _outline(A: Operator, parts: list[object]) -> object:
    """What processes must agree on, so that they take the same steps with A."""
    if isinstance(A, TTOperator):
        raise NotImplementedError(
            "a TTOperator is not supported on distributed trains: write A as a KroneckerOperator, "
            "or gather() the train first"
        )
    if isinstance(A, KroneckerOperator):
        edges = [[(a, b, type(f).__name__) for a, b, f, _ in mode] for mode in A._graph[0]]
        return A.output_shape, A.dtype, edges
    if isinstance(A, OperatorSum):
        return [weight for weight, _ in A.parts], parts
    return type(A).__name__, A.dtype, parts


def as_one(A: Operator, shape: tuple[int, ...], dtype: DType) -> StoredOperator | None:
    """None if the rank of a product cannot be kept down."""
    if not isinstance(A, StoredOperator):
        A = merged(A, np.dtype("d"), products=False)
    if isinstance(A, StoredOperator):
        return A
    with contextlib.suppress(TooLarge, MemoryError):
        return exact_operator(A, shape, np.promote_types(A.dtype, np.finfo(dtype).dtype))
    return None


def conserving_form(A: Operator, symmetry: Symmetry, dtype: DType) -> Operator:
    """A, or A multiplied out if only the whole conserves the charges, as XX + YY does."""

    def has_blocks(node: Operator, parts: list[bool]) -> bool:
        if isinstance(node, StoredOperator):
            return bool(stored_blocks(node, symmetry, dtype))
        return all(parts)

    shape = tuple(map(len, symmetry.modes))
    if filled(A.input_shape, shape) != shape or fold(A, has_blocks):
        return A
    whole = as_one(A, shape, dtype)
    return whole if whole and stored_blocks(whole, symmetry, dtype) else A
