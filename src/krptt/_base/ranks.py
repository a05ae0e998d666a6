"""Arithmetic on the ranks and mode sizes of a train."""

from collections.abc import Sequence


def parameter_count(ranks: Sequence[int], sizes: Sequence[int]) -> int:
    """The number of entries in all cores."""
    return sum(a * n * b for a, n, b in zip(ranks, sizes, ranks[1:], strict=False))
