"""The same expression on other trains."""

from __future__ import annotations

import operator
from collections.abc import Callable

import numpy as np

from ..._base.types import DType
from ..nodes.expression import Expression
from ..nodes.tree import fold
from .train import TensorTrain


def with_trains(x: Expression, change: Callable[[TensorTrain], TensorTrain]) -> Expression:
    """x with `change` of each stored train. A part in which nothing changes stays as it is."""

    def visit(node: Expression, parts: list[Expression]) -> Expression:
        if isinstance(node, TensorTrain):
            return change(node)
        is_same = all(map(operator.is_, parts, node._children))
        return node if is_same else node._rebuilt(parts)

    return fold(x, visit)


def promoted(x: Expression, dtype: DType) -> Expression:
    """With every train in at least the precision of `dtype`, so that any part may be formed."""
    precision = np.finfo(dtype).dtype

    def widened(train: TensorTrain) -> TensorTrain:
        wider = np.promote_types(train.dtype, precision)
        return train if wider == train.dtype else train.astype(wider)

    return with_trains(x, widened)


def without_charges(x: Expression) -> Expression:
    return with_trains(x, lambda train: train.with_charges(None))
