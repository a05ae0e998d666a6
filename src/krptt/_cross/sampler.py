"""Calls of the user's function, and a memory of what it returned."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._base import validate
from .._base.hardware import BATCH, CACHE_BYTES
from .._base.types import Array, DType
from .._kernels.native import largest
from .._sampling.sides import Block, Sampler, Side


class IndexSampler(Sampler):
    """Calls f and checks what it returns."""

    oversampling = 0.25  # each entry may be dear

    def __init__(self, f: Callable[[Array], ArrayLike], shape: tuple[int, ...]) -> None:
        self.f, self.shape = f, shape
        self.dtype: DType = np.dtype(np.float32)  # of all results so far
        self.seen, self.top = 0, 0.0
        self.memory: list[tuple[Array, Array]] = []

    def __call__(self, indices: Array) -> Array:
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
        self.top, self.seen = max(self.top, top), self.seen + indices.size
        # Beyond one batch ever fewer samples are remembered, and the largest of each call.
        kept = np.arange(0, len(values), 1 + self.seen // BATCH)
        kept = np.append(kept, np.argmax(np.abs(values)))
        self.memory.append(
            (indices[kept].astype(np.min_scalar_type(max(self.shape))), values[kept])
        )
        return values

    def remembered(self, most: int) -> tuple[Array, Array]:
        """Earlier samples. If there are too many, the largest and an even spread of the others."""
        self.memory = [tuple(map(np.concatenate, zip(*self.memory, strict=True)))]  # type: ignore[list-item]
        indices, values = self.memory[0]
        if len(values) > most:
            top = np.argpartition(-np.abs(values), most // 2)[: most // 2]
            chosen = np.append(top, np.linspace(0, len(values) - 1, most // 2, dtype=np.intp))
            indices, values = indices[chosen], values[chosen]
        return indices.astype(np.intp), values

    def grid(self, near: Side, far: Side) -> Block:
        heads, width = near.indices, len(far.indices)
        # f makes several arrays of this many entries, and they should stay in cache.
        rows, out = max(1, CACHE_BYTES // 64 // width), np.zeros((len(heads), width))
        batch = np.empty((min(rows, len(heads)), width, len(self.shape)), np.intp)
        view = batch[..., ::-1] if near.from_right else batch
        view[..., near.depth :] = far.indices[:, ::-1]
        for start in range(0, len(heads), rows):
            some = heads[start : start + rows]
            for mode in range(near.depth):  # one at a time, so that NumPy's inner loop is long
                view[: len(some), :, mode] = some[:, mode, None]
            values = self(batch[: len(some)].reshape(-1, len(self.shape)))
            out = out.astype(values.dtype, copy=False)  # f may turn complex at any call
            out[start : start + rows] = values.reshape(len(some), -1)
        return Block(out, 0)
