"""The least memory that a pass over a source takes."""

from ..._base.memory import require_memory
from ..._contraction.terms.source import Source

ADVICE = 'round() its factors first, and leave method="auto"; estimate_norm needs less than norm'


def require_working_memory(source: Source, width: int | None = None, kept: bool = True) -> None:
    """Raise unless contractions of this width fit; lossless ones by default.

    They are `kept` at every bond, or else needed only one at a time.
    """
    if max(source.ranks) < 1 << 10:
        return
    columns, sizes, largest = 1, [], 0
    for size, rank in zip(source.shape[::-1], source.ranks[-2::-1], strict=True):
        if not source.is_stored:
            largest = max(largest, rank * columns * size // source.team.size)
        columns = min(columns * size, rank) if width is None else min(width, rank)
        sizes.append(rank * columns)
    needed = ((sum(sizes) if kept else 2 * max(sizes)) + largest) * source.dtype.itemsize
    action = f"{source.name}, of rank {max(source.ranks)} when multiplied out,"
    source.team.together(lambda: require_memory(needed, action, ADVICE))
