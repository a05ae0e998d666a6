"""Calls of the user's function, and a memory of what it returned."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._base import validate
from .._base.hardware import BATCH, CACHE_BYTES
from .._base.types import Array, DType
from .._contraction.terms.products import blocks_of
from .._kernels.native import largest
from .._sampling.sides import Sampler, Side
from .cache import EntryCache

# f makes several arrays of as many entries as a call has, and they should stay in the cache.
CALL_SIZE = CACHE_BYTES // 64


class IndexSampler(Sampler):
    """Calls f on the indices that it has not seen, and checks what it returns."""

    oversampling = 0.25  # each entry may be dear

    def __init__(self, f: Callable[[Array], ArrayLike], shape: tuple[int, ...]) -> None:
        self.f, self.shape, self.cache = f, shape, EntryCache(len(shape))
        self.dtype: DType = np.dtype(np.float32)  # of all results so far
        self.asked, self.top = 0, 0.0  # the number of those results, and the largest
        self.scattered: list[tuple[Array, Array]] = []  # the samples that lie on no grid
        self.scattered_size = 0

    def _computed(self, indices: Array) -> Array:
        values, dtype = validate.numeric_array(self.f(indices.copy()), "the result of f")
        if values.shape != (len(indices),):
            raise ValueError(
                f"f must return shape ({len(indices)},) for indices of shape {indices.shape}, "
                f"got {values.shape}"
            )
        self.dtype = np.promote_types(self.dtype, dtype)
        values = values.astype(np.promote_types(self.dtype, np.float64))
        if (top := largest(values)) == math.inf:
            where = indices[np.flatnonzero(~np.isfinite(values))[0]]
            raise ValueError(
                f"f returned NaN or infinity at index {validate.brief(where.tolist())}"
            )
        self.top, self.asked = max(self.top, top), self.asked + len(values)
        return values

    def entries(self, indices: Array) -> Array:
        return self.cache.entries(indices, self._computed)

    def probe(self, indices: Array) -> Array:
        """As `entries`, for scattered samples: later trains are compared with the new ones."""
        return self.cache.entries(indices, lambda new: self.remember(new, self._computed(new)))

    def remember(self, indices: Array, values: Array) -> Array:
        # Beyond one batch ever fewer samples are remembered, and the largest of each call.
        self.scattered_size += indices.size
        kept = np.arange(0, len(values), 1 + self.scattered_size // BATCH)
        if len(kept) < len(values):
            kept = np.append(kept, np.argmax(np.abs(values)))
        small = indices.astype(np.min_scalar_type(max(self.shape)))
        self.scattered.append((small.take(kept, axis=0), values[kept]))
        return values

    def remembered(self, most: int) -> tuple[Array, Array]:
        """Scattered samples. Of too many, the largest and an even spread of the others."""
        indices, values = map(np.concatenate, zip(*self.scattered, strict=True))
        self.scattered = [(indices, values)]
        if len(values) > most:
            top = np.argpartition(-np.abs(values), most // 2)[: most // 2]
            chosen = np.append(top, np.linspace(0, len(values) - 1, most // 2, dtype=np.intp))
            indices, values = indices[chosen], values[chosen]
        return indices.astype(np.intp), values

    def completed(self, near: Side, far: Side, known: Array) -> Array:
        """The grid of two sides, given its upper left corner."""
        heads, tails = near.padded(len(self.shape)), far.padded(len(self.shape))
        grid = np.empty((len(heads), len(tails)), self.cache.values.dtype)
        is_missing = np.ones(grid.shape, bool)
        corner = slice(known.shape[0]), slice(known.shape[1])
        grid[corner], is_missing[corner] = known, False
        missing = np.flatnonzero(is_missing)
        for some in blocks_of(len(missing), CALL_SIZE):
            rows, columns = np.divmod(missing[some], len(tails))
            indices = heads.take(rows, axis=0) + tails.take(columns, axis=0)
            values = self.entries(indices.astype(np.intp))
            grid = grid.astype(values.dtype, copy=False)  # f may turn complex at any call
            grid.put(missing[some], values)
        return grid
