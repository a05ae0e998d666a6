"""The same tensor as another expression, which is safer to work on."""

from __future__ import annotations

import operator
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.types import DType
from .._contraction.scaling import Scaled
from .._contraction.terms.source import Source
from .operands import with_source
from .tree import MAX_DEPTH, fold

if TYPE_CHECKING:
    from .expression import Expression
    from .train import TensorTrain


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


def _formed_train(x: Expression) -> TensorTrain:
    """The exact train, with its scale kept apart."""

    def scale_of(source: Source) -> int:
        source.fix_scales()
        return source.exponent

    exponent = with_source(x, "the expression", scale_of)
    return x._scaled(Scaled(1.0, -exponent)).evaluate()._scaled(Scaled(1.0, exponent))
