"""What the file formats have in common."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import BinaryIO

import numpy as np

from .._base.ranks import parameter_count
from .._base.types import Array

# No deflate stream expands by more. A size beyond that is refused before it is allocated.
MAX_EXPANSION = 1040


def file_size(file: BinaryIO) -> int:
    return os.fstat(file.fileno()).st_size


def packed_size(ranks: Sequence[int], sizes: Sequence[int]) -> int:
    """The parameter count, after checking the ranks and mode sizes that a file gives."""
    if len(ranks) != len(sizes) + 1 or not sizes:
        raise ValueError(f"it gives {len(ranks)} ranks for {len(sizes)} modes")
    if min(*ranks, *sizes) < 1:
        raise ValueError(f"it gives a rank or mode size of {min(*ranks, *sizes)}")
    return parameter_count(ranks, sizes)


def unpack(values: Array, ranks: Sequence[int], sizes: Sequence[int]) -> list[Array]:
    """The cores (r, n, r') that lie one after another in `values`, each in Fortran order."""
    needed = packed_size(ranks, sizes)
    if len(values) != needed:
        raise ValueError(f"its ranks and mode sizes need {needed} values, but it has {len(values)}")
    shapes = list(zip(ranks, sizes, ranks[1:], strict=False))
    parts = np.split(values, np.cumsum([a * n * b for a, n, b in shapes])[:-1])
    return [part.reshape(shape, order="F") for part, shape in zip(parts, shapes, strict=True)]
