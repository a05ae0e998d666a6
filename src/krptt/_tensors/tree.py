"""Walks over an expression. A part that occurs several times is visited once."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, Self, TypeVar


class Node(Protocol):
    @property
    def _children(self) -> Sequence[Self]: ...


N = TypeVar("N", bound=Node)
T = TypeVar("T")


def fold(root: N, visit: Callable[[N, list[T]], T], leaf: Callable[[N], bool] | None = None) -> T:
    """`visit` each node with the results for its children, or with none if it is a `leaf`."""

    def children(node: N) -> Sequence[N]:
        return () if leaf and leaf(node) else node._children

    uses, order, seen, stack = Counter[int](), [], set(), [(root, False)]
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            order.append(node)
        elif id(node) not in seen:
            seen.add(id(node))
            uses.update(map(id, children(node)))
            stack += [(node, True), *((child, False) for child in reversed(children(node)))]
    results: dict[int, T] = {}
    for node in order:
        results[id(node)] = visit(node, [results[id(child)] for child in children(node)])
        for key in map(id, children(node)):
            uses[key] -= 1
            if not uses[key]:
                del results[key]
    return results[id(root)]


class Size(NamedTuple):
    """Bounds on an expression with its products multiplied out."""

    rank: int
    terms: int
    stored_rank: int  # of its largest train

    @staticmethod
    def of_sum(parts: Sequence[Size]) -> Size:
        ranks, terms, stored = zip(*parts, strict=True)
        return Size(sum(ranks), sum(terms), max(stored))

    def times(self, other: Size) -> Size:
        stored = max(self.stored_rank, other.stored_rank)
        return Size(self.rank * other.rank, self.terms * other.terms, stored)
