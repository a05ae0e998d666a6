"""An environment is what lies on one side of the window, contracted. Here they are kept."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from ..._contraction.cores.window import Basis, Window

E = TypeVar("E")


class EnvironmentCache(Generic[E]):
    """One for each core of both sides. A changed core is a new key, so no entry is ever stale."""

    def __init__(self) -> None:
        self.known: weakref.WeakKeyDictionary[Basis, E] = weakref.WeakKeyDictionary()

    def of(
        self,
        window: Window,
        side: int,
        short: int,
        end: E,
        extended: Callable[[int, E, int, Any], E],
    ) -> E:
        """The environment of a side, without the `short` cores that are nearest to the window.

        `end` is the environment of no core. ``extended(side, before, k, basis)`` takes the
        environment `before` through core k, which counts from that end.
        """
        bases = window.sides[side]
        depth = len(bases) - short
        if depth and (found := self.known.get(bases[depth - 1])) is not None:
            return found
        known = depth
        while known and bases[known - 1] not in self.known:
            known -= 1
        found = self.known[bases[known - 1]] if known else end
        for k in range(known, depth):
            found = self.known[bases[k]] = extended(side, found, k, bases[k])
        return found
