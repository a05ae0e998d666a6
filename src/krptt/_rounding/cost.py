"""The cost model behind "auto"."""

from __future__ import annotations

from .._source.source import Source
from .goal import Goal


class SketchingLoses(Exception):
    """The ranks turned out too large for sketching to pay."""


class CostModel:
    def __init__(self, source: Source, goal: Goal) -> None:
        self.source = source

    def sketching_wins(self) -> bool:
        return max(self.source.ranks) > 40

    def watch(self, bond: int, width: int) -> None:
        pass
