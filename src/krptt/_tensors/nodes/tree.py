"""Walks over an expression. A part that occurs several times is visited once."""

from __future__ import annotations

import operator
import pkgutil
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

from ..._base.public import Public

# Recursion may go this many nodes deep. Each takes a few frames of the stack.
MAX_DEPTH = 32


class Recipe:
    """It is pickled as a call, so it comes back as the result of that call."""

    def __init__(self, call: tuple[Any, ...]) -> None:
        self.call = call

    def __reduce__(self) -> tuple[Any, ...]:
        return self.call


class Node(metaclass=Public):
    """An expression or an operator, which may be nested to any depth."""

    __slots__ = ("_depth",)
    _depth: int  # 0 for one that is stored

    @property
    def _children(self) -> Sequence[Any]:
        return ()

    def _recipe(self) -> tuple[Any, ...]:
        """A public function and its arguments, which give this node."""
        raise NotImplementedError

    def __reduce__(self) -> tuple[Any, ...]:
        if not self._depth or self._depth % MAX_DEPTH:
            return self._recipe()
        # Pickle recurses only as far as the nodes that it has met, so it meets the deepest first.
        milestones: list[object] = []

        def visit(node: Node, _: object) -> None:
            if node._depth and not node._depth % MAX_DEPTH:
                milestones.append(Recipe(node._recipe()) if node is self else node)

        fold(self, visit)
        return operator.getitem, (milestones, -1)

    def __copy__(self) -> Self:
        """Nodes never change, so a copy can be the node itself."""
        return self

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        """Version 0.1.0 pickled lazy nodes slot by slot."""
        for name, value in state[1].items():
            setattr(self, name, value)
        self._depth = max((child._depth + 1 for child in self._children), default=0)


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


def public(name: str) -> Recipe:
    """It comes back from a pickle as that object of the package, wherever its source lies."""
    return Recipe((pkgutil.resolve_name, (f"krptt:{name}",)))
