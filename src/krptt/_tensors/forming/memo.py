"""Results that depend only on an operator, kept on that operator for later calls."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar, cast

from ..nodes.operator import Operator, StoredOperator
from ..nodes.tree import fold
from ..operators.content import content_of
from .merging import with_joined_terms

T = TypeVar("T")

# An operator keeps so many results. The one that was used longest ago goes first.
MOST_RESULTS = 12


def _known(A: Operator, content: object) -> dict[object, object]:
    memo = A._memo
    return memo[1] if memo and memo[0] == content else {}


def remembered(A: Operator, key: object, make: Callable[[], T]) -> T:
    """The result of `make`, which must depend only on A and on `key`."""
    content: list[object] = []

    def visit(node: Operator, parts: list[None]) -> None:
        if isinstance(node, StoredOperator):
            content.append(content_of(node))

    fold(with_joined_terms(A), visit)
    value = cast(T, known[key]) if key in (known := _known(A, content)) else make()
    known = _known(A, content)  # `make` may have added to it
    # A new dict is stored in one step, so that threads which share A never see half a change.
    others = [item for item in known.items() if item[0] != key][1 - MOST_RESULTS :]
    A._memo = content, dict([*others, (key, value)])
    return value
