"""How large an expression is once its products are multiplied out."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ..._base.memory import require_memory
from ..nodes.expression import BYTES_PER_NODE, Expression, Hadamard, Real, Sum
from ..nodes.operator import Product, StoredOperator
from ..nodes.tree import fold
from ..operators.kronecker import KroneckerOperator
from ..operators.tt_operator import TTOperator
from ..trains.train import TensorTrain


class Size(NamedTuple):
    """Bounds on an expression with its products multiplied out."""

    rank: int
    terms: int
    stored_rank: int  # of its largest train
    factors: int = 1  # in its longest term

    @staticmethod
    def of_sum(parts: Sequence[Size]) -> Size:
        ranks, terms, stored, factors = zip(*parts, strict=True)
        return Size(sum(ranks), sum(terms), max(stored), max(factors))

    def times(self, other: Size) -> Size:
        stored, factors = max(self.stored_rank, other.stored_rank), self.factors + other.factors
        return Size(self.rank * other.rank, self.terms * other.terms, stored, factors)


def operator_rank(A: StoredOperator) -> int:
    if isinstance(A, KroneckerOperator):
        return max(A._graph[1])
    assert isinstance(A, TTOperator)
    return max(A.ranks)


def node_size(node: Expression, parts: list[Size]) -> Size:
    """From the sizes of its children."""
    if isinstance(node, TensorTrain):
        return Size(rank := max(node.ranks), 1, rank)
    if isinstance(node, Sum):
        return Size.of_sum(parts)
    if isinstance(node, Product):
        return parts[0].times(Size(operator_rank(node.operator), 1, 1))
    if isinstance(node, Hadamard):
        return parts[0].times(parts[1])
    if isinstance(node, Real):
        return parts[0].times(Size(2, 1, 2 * parts[0].stored_rank))
    return parts[0]


def size_of(x: Expression) -> Size:
    return fold(x, node_size)


def may_multiply_out(x: Expression) -> bool:
    """Whether x is nested deeply enough for its terms or ranks to explode."""
    parts = x._children if isinstance(x, Sum) else [x]
    return any(child._children for part in parts for child in part._children)


def require_room_for_terms(x: Expression, name: str) -> None:
    if may_multiply_out(x):
        size = size_of(x).terms * (BYTES_PER_NODE + 100 * x.ndim)
        require_memory(size, f"multiplying out {name}", "round() its factors first")
