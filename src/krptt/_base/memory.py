"""Refusing work that cannot fit. Systems that overcommit would grant it, and kill the process."""

import math
import os
import sys


def physical_memory() -> int:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return sys.maxsize


def require_memory(size: int, action: str, advice: str) -> None:
    """Raise unless `size` bytes can fit."""
    if size > 1 << 28 and size > physical_memory():
        raise MemoryError(
            f"{action} needs 10**{math.log10(size):.1f} bytes, more than the "
            f"{physical_memory() / 1e9:.0f} GB of memory; {advice}"
        )
