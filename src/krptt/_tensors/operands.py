"""Checks of valid expressions against each other, and the way from one to its source."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

from .._base.types import DType
from .._base.validate import check_shapes
from .._contraction.terms.source import OutOfRange, Source

if TYPE_CHECKING:
    from .expression import Expression

T = TypeVar("T")


def check_operands(x: Expression, y: Expression, action: str) -> None:
    check_shapes(x.shape, y.shape, action)
    if x._team is not y._team and x._team != y._team:
        raise ValueError(
            f"cannot {action} trains that are distributed differently: both must be local, "
            "or split in the same way over the same communicator"
        )


def with_source(
    x: Expression, name: str, action: Callable[[Source], T], dtype: DType | None = None
) -> T:
    """Run `action` on x as it is, and again on balanced cores if it turns out to need them."""
    try:
        return action(x._source(name, False, dtype))
    except OutOfRange:
        pass
    return action(x._source(name, True, dtype))
