"""The entries that a function has given, so that it is never asked for one twice."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._base.types import Array
from .._kernels.native import keys_of, number_keys

# The limit that the docstring of `cross` states. An entry takes 32 bytes, or 40 if it is complex.
MOST_ENTRIES = 1 << 23
# Every key is entered again when the cache grows, so it starts large and grows in long strides.
FIRST_ENTRIES, GROWTH = 1 << 17, 4


class EntryCache:
    """Knows an index by a key of 128 bits, so that its size does not grow with the modes.

    The chance that two of the indices of a search share a key is below 1e-18.
    """

    def __init__(self, ndim: int, limit: int = MOST_ENTRIES) -> None:
        # No result depends on these weights, so they are not drawn from the user's generator.
        self.weights = np.random.default_rng(0).integers(2**64, size=(ndim, 2), dtype=np.uint64)
        self.limit, self.count = limit, 0
        self.keys: Array = np.empty((0, 2), np.uint64)
        self.values: Array = np.empty(0)
        self._make_room(min(FIRST_ENTRIES, limit))

    def _make_room(self, count: int) -> None:
        if min(count, self.limit) <= len(self.keys):
            return
        room = min(max(count, GROWTH * len(self.keys)), self.limit)
        keys, values = self.keys[: self.count], self.values[: self.count]
        self.values = np.empty(room, values.dtype)
        self.values[: self.count] = values
        # At least half of the slots stay empty, which keeps the search for a key short.
        self.slots = np.zeros(2 << (room - 1).bit_length(), np.uint32)
        self.keys = np.empty((room, 2), np.uint64)
        number_keys(self.slots, self.keys, 0, keys)

    def entries(self, indices: Array, compute: Callable[[Array], Array]) -> Array:
        """`compute` gets the rows of `indices` that are new, each of them once."""
        self._make_room(self.count + len(indices))
        first, keys = self.count, keys_of(indices, self.weights)
        numbers, positions = number_keys(self.slots, self.keys, first, keys)
        if not len(positions):
            return self.values.take(numbers)
        new = compute(indices.take(positions, axis=0))
        self.values = self.values.astype(new.dtype, copy=False)  # f may turn complex at any call
        self.count = min(first + len(new), len(self.values))
        self.values[first : self.count] = new[: self.count - first]
        values = self.values.take(numbers, mode="clip")
        if first + len(new) > self.count:
            values[positions] = new  # those that found no room are all among them
        return values
