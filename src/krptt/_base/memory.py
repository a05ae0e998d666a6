"""Refusing work that cannot fit. Systems that overcommit would grant it, and kill the process."""

import math

from .limits import usable_memory


def require_memory(size: int, action: str, advice: str) -> None:
    """Raise unless `size` bytes can fit."""
    if size > 1 << 28 and size > usable_memory():
        raise MemoryError(
            f"{action} needs 10**{math.log10(size):.1f} bytes, more than the "
            f"{usable_memory() / 1e9:.0f} GB of memory; {advice}"
        )
