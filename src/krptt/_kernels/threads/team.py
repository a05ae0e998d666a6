"""The processes that share the rows of a tall matrix."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeVar

import numpy as np

from ..._base import validate
from ..._base.types import Array, Seed
from .. import native

T = TypeVar("T")


class Team:
    """One process that holds everything. `krptt.mpi` overrides each method with a collective."""

    size, rank = 1, 0
    is_distributed = False

    def __reduce__(self) -> str:
        return "SOLO"  # unpickles as the one instance

    def share(self, mode: int) -> slice:
        """The indices of a mode that this process holds."""
        return slice(None)

    def mirrored(self) -> Team:
        """The team of the same train with its modes in reverse order."""
        return self

    def held(self, shape: Sequence[int]) -> tuple[int, ...]:
        """The number of indices of each mode that this process holds."""
        return tuple(shape)

    def places(self, mode: int, size: int) -> Array:
        """For each index of a mode its place among this process's, or −1."""
        places, mine = np.full(size, -1), self.share(mode)
        places[mine] = np.arange(len(places[mine]))
        return places

    def resized(self, shape: Sequence[int], cyclic: Collection[int] = ()) -> Team:
        """The team of a train with other mode sizes.

        The processes take turns at the indices of a `cyclic` mode, so that it can grow in place.
        """
        return self

    def summing(self, modes: Collection[int]) -> Team:
        """With those modes of size 1, and a part of their one slice on every process."""
        return self

    def of_modes(self, modes: Sequence[int]) -> Team:
        """The team of a train that has only those modes."""
        return self

    def to_columns(self, mode: int, rows: Array) -> Array:
        """From this process's rows of a matrix, whose row index is that mode, to some columns."""
        return rows

    def to_rows(self, mode: int, columns: Array, count: int) -> Array:
        """The way back, for a matrix of `count` columns."""
        return columns

    def whole_shape(self, cores: Sequence[Array]) -> tuple[int, ...]:
        """The shape of the train of which this process holds `cores`."""
        return tuple(native.extents(cores)[1])

    def generator(self, rng: Seed) -> np.random.Generator:
        """A generator that gives every process the same numbers."""
        return validate.generator(rng)

    def together(self, function: Callable[[], T], same: Callable[[T], object] | None = None) -> T:
        """Check input: raise on all processes if `function` raises on one, or `same` differs."""
        return function()

    def total(self, part: T) -> T:
        """The sum over all processes of a float or an array."""
        return part

    def maximum(self, part: T) -> T:
        """The entrywise maximum over all processes of a float or an array."""
        return part

    def once(self, function: Callable[..., T], *args: Any) -> T:
        """Call `function` on one process, so that all get the same bits."""
        return function(*args)

    def householder_qr(self, a: Array) -> tuple[Array, Array]:
        """This process's rows of Q, and R."""
        return native.householder_qr(a)

    def householder_r(self, a: Array) -> Array:
        return native.householder_r(a)


SOLO = Team()
