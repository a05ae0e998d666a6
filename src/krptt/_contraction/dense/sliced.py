"""An array that gives its entries only by slices, such as an h5py dataset or a Zarr array."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base import validate
from ..._base.types import Array


class Axis(NamedTuple):
    size: int
    source: int  # the axis of the source that it is a part of
    step: int  # along that one


def _runs(positions: Array) -> list[tuple[slice, slice]]:
    """Each run of successive positions, as a slice of their list and as a slice of the source."""
    ends = [0, *(np.flatnonzero(np.diff(positions) != 1) + 1).tolist(), len(positions)]
    return [
        (slice(start, stop), slice(int(positions[start]), int(positions[stop - 1]) + 1))
        for start, stop in itertools.pairwise(ends)
    ]


class Sliced:
    """A view that may split and reorder the axes. It reads only what is indexed."""

    def __init__(self, source: Any, axes: Sequence[Axis]) -> None:
        self.source, self.axes = source, tuple(axes)
        self.dtype = validate.working_dtype(np.dtype(source.dtype), "a")
        self.shape, self.ndim = tuple(axis.size for axis in axes), len(axes)
        self.size = math.prod(self.shape)

    @staticmethod
    def of(a: Any) -> Sliced | None:
        """None for NumPy's own arrays, and for whatever lacks their shape, dtype or slices."""
        if isinstance(a, np.ndarray) or validate.is_sparse(a) or not hasattr(a, "__getitem__"):
            return None
        try:
            sizes, _ = list(map(int, a.shape)), np.dtype(a.dtype)
        except (AttributeError, TypeError, ValueError):
            return None
        return Sliced(a, [Axis(n, k, 1) for k, n in enumerate(sizes)]) if sizes else None

    @property
    def T(self) -> Sliced:
        return Sliced(self.source, self.axes[::-1])

    def _read(self, slices: tuple[slice, ...]) -> Array:
        given = self.source[slices if len(slices) > 1 else slices[0]]
        piece, dtype = validate.numeric_array(given, "a")
        shape = tuple(part.stop - part.start for part in slices)
        if piece.shape != shape or not np.can_cast(dtype, self.dtype, "same_kind"):
            raise ValueError(
                f"a slice of a must have shape {shape} and dtype {self.source.dtype}, "
                f"got {piece.shape} and {piece.dtype}"
            )
        return piece

    def __getitem__(self, index: tuple[int | slice, ...]) -> Array:
        """An integer leaves an axis of size 1."""
        chosen = [np.arange(size) for size in self.shape]
        for k, at in enumerate(index):
            chosen[k] = np.atleast_1d(chosen[k][at])
        # The axes of the view, in the order in which the source has them.
        order = sorted(range(self.ndim), key=lambda k: (self.axes[k].source, -self.axes[k].step))
        positions = [np.zeros(1, int) for _ in self.source.shape]
        for k in order:
            _, source, step = self.axes[k]
            positions[source] = np.add.outer(positions[source], step * chosen[k]).ravel()
        out = np.empty(list(map(len, positions)), self.dtype)
        for runs in itertools.product(*map(_runs, positions)):
            places, slices = zip(*runs, strict=True)
            out[places] = self._read(slices)
        return out.reshape([len(chosen[k]) for k in order]).transpose(np.argsort(order))
