"""The least memory that a pass over a source takes."""

import math

from ..._base.memory import require_memory
from ..._contraction.terms.source import Source

ADVICE = 'round() its factors first, and leave method="auto"; estimate_norm needs less than norm'


def factor_sizes(source: Source, width: int | None = None) -> list[int]:
    """The entries of the contractions of this width at bonds d − 1 to 0; lossless by default."""
    columns, sizes = 1, []
    for size, rank in zip(source.shape[::-1], source.ranks[-2::-1], strict=True):
        columns = min(columns * size if width is None else width, rank)
        sizes.append(rank * columns)
    return sizes


def require_working_memory(source: Source, width: int | None = None, kept: bool = True) -> None:
    """Raise unless those contractions fit: `kept` at every bond, or else only one at a time."""
    if max(source.ranks) < 1 << 10:
        return
    sizes, ranks, largest = factor_sizes(source, width), source.ranks[-2::-1], 0
    if not source.is_stored:
        columns = [1, *map(int.__floordiv__, sizes, ranks)]
        largest = max(map(math.prod, zip(ranks, columns, source.shape[::-1], strict=False)))
    needed = (sum(sizes) if kept else 2 * max(sizes)) + largest // source.team.size
    action = f"{source.name}, of rank {max(source.ranks)} when multiplied out,"
    source.team.together(lambda: require_memory(needed * source.dtype.itemsize, action, ADVICE))
