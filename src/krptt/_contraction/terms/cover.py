"""A minimum vertex cover of a bipartite graph.

SciPy has a maximum matching, but its fixed cost would be paid at each bond of a small operator.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence

# From the columns that each row lists, the rows and the columns of a cover.
Cover = Callable[[Sequence[Collection[int]]], tuple[set[int], set[int]]]


def _augment(
    root: int, rows: Sequence[Collection[int]], partners: dict[int, int], covering: set[int]
) -> None:
    """Match the row `root` by an alternating path, or else cover the columns that it reaches."""
    reached_from, entered_by, queue = dict[int, int](), dict[int, int](), [root]
    for row in queue:
        for column in rows[row]:
            if column in covering or column in reached_from:
                continue
            reached_from[column] = row
            if column not in partners:
                while (row := reached_from[column]) != root:
                    partners[column], column = row, entered_by[row]
                partners[column] = root
                return
            queue.append(partners[column])
            entered_by[partners[column]] = column
    covering.update(reached_from)


def minimum_cover(rows: Sequence[Collection[int]]) -> tuple[set[int], set[int]]:
    """The rows and the columns of a cover, by König's theorem. Each row lists its columns.

    Where a row and a column would both do, it takes the row.
    """
    partners, covering = dict[int, int](), set[int]()
    for root in range(len(rows)):
        _augment(root, rows, partners, covering)
    return {row for column, row in partners.items() if column not in covering}, covering


def all_columns(rows: Sequence[Collection[int]]) -> tuple[set[int], set[int]]:
    """The cover that takes no row."""
    return set(), set[int]().union(*rows)
