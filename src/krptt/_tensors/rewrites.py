"""The same tensor as another expression, which is safer to work on."""

from __future__ import annotations

import operator
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.memory import require_memory
from .._base.types import DType
from .._contraction.scaling import Scaled
from .._contraction.terms.source import Source
from .operands import with_source
from .tree import MAX_DEPTH, fold

if TYPE_CHECKING:
    from .expression import Expression
    from .train import TensorTrain

# A term is pushed through its factors by recursion, so it may have only so many.
MOST_FACTORS = 4 * MAX_DEPTH


def promoted(x: Expression, dtype: DType) -> Expression:
    """With every train in at least the precision of `dtype`, so that any part may be formed."""
    precision = np.finfo(dtype).dtype

    def visit(node: Any, parts: list[Expression]) -> Any:
        if parts:
            is_same = all(map(operator.is_, parts, node._children))
            return node if is_same else node._rebuilt(parts)
        wider = np.promote_types(node.dtype, precision)
        return node if wider == node.dtype else node.astype(wider)

    result: Expression = fold(x, visit)
    return result


def shallow(x: Expression, dtype: DType) -> Expression:
    """The same tensor, with parts formed where it is nested too deeply to recurse through."""

    def visit(node: Expression, parts: list[Expression]) -> Expression:
        node = node._rebuilt(parts) if parts else node
        return _formed_train(node._compacted()) if node._depth >= MAX_DEPTH else node

    return x if x._depth <= MAX_DEPTH + 1 else fold(promoted(x, dtype), visit)


def with_short_terms(x: Expression, dtype: DType) -> Expression:
    """As `shallow`, also for the terms: ``x ** 512`` is 9 nodes deep, but has 512 factors."""

    def visit(node: Expression, parts: list[Expression]) -> Expression:
        node = node._rebuilt(parts) if parts else node
        if node._measure().factors <= MOST_FACTORS:
            return node
        return node._rebuilt([_formed_train(p._compacted()) if p._depth else p for p in parts])

    x = shallow(x, dtype)
    is_short = 2**x._depth <= MOST_FACTORS or x._measure().factors <= MOST_FACTORS
    return x if is_short else fold(promoted(x, dtype), visit)


def _formed_train(x: Expression) -> TensorTrain:
    """The exact train, with its scale kept apart."""

    def scale_of(source: Source) -> int:
        size = max(source.ranks) * x.dtype.itemsize
        require_memory(size, "multiplying out the expression", "round() its factors first")
        source.fix_scales()
        return source.exponent

    exponent = with_source(x, "the expression", scale_of)
    return x._scaled(Scaled(1.0, -exponent)).evaluate()._scaled(Scaled(1.0, exponent))
