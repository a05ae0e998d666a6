"""Arithmetic on the ranks and mode sizes of a train."""

from collections.abc import Sequence


def parameter_count(ranks: Sequence[int], sizes: Sequence[int]) -> int:
    """The number of entries in all cores."""
    return sum(a * n * b for a, n, b in zip(ranks, sizes, ranks[1:], strict=False))


def possible_ranks(sizes: Sequence[int], ranks: Sequence[int]) -> list[int]:
    """The inner ranks, lowered to what the mode sizes allow. Those at the ends are 1."""
    return attainable([1, *ranks[1:-1], 1], sizes)


def attainable(ranks: Sequence[int], sizes: Sequence[int]) -> list[int]:
    """The ranks, lowered until none is above a neighbour times the mode between them."""
    out = list(ranks)
    for k, size in enumerate(sizes):
        out[k + 1] = min(out[k + 1], out[k] * size)
    for k, size in reversed(list(enumerate(sizes))):
        out[k] = min(out[k], out[k + 1] * size)
    return out
