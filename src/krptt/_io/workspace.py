"""The values of a MATLAB workspace, as both of its readers give them.

Numbers are arrays, a struct or an object is a dict, a cell vector is a list and any other cell a
tuple. What can hold no train is None.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.memory import require_memory
from .._base.types import Array

# Nothing deeper is searched. The limit also ends any cycle of references.
MAX_DEPTH = 12


@dataclass
class Unreadable:
    cause: str


@dataclass
class StructArray:
    members: list[dict[str, Any]]


@dataclass
class Sparse:
    """A matrix stored by columns."""

    values: Array
    rows: Array
    starts: Array
    shape: tuple[int, int]

    def to_dense(self) -> Array:
        import scipy.sparse

        matrix = scipy.sparse.csc_array(
            (
                self.values.astype(self.values.dtype.newbyteorder("=")),
                self.rows.astype(np.int64),
                self.starts.astype(np.int64),
            ),
            self.shape,
        )
        matrix.check_format(full_check=True)
        require_memory(16 * self.shape[0] * self.shape[1], "a sparse core", "it cannot be loaded")
        dense: Array = matrix.toarray()
        return dense


def members(path: str, value: Any) -> Iterator[tuple[str, Any]]:
    """What a value holds, named as MATLAB would."""
    if isinstance(value, dict):
        yield from ((f"{path}.{field}", member) for field, member in value.items())
    elif isinstance(value, list | tuple):
        yield from ((f"{path}{{{j}}}", member) for j, member in enumerate(value, 1))
    elif isinstance(value, StructArray):
        yield from ((f"{path}({j})", member) for j, member in enumerate(value.members, 1))


def walk(path: str, value: Any) -> Iterator[tuple[str, Any]]:
    yield path, value
    for member in members(path, value):
        yield from walk(*member)
