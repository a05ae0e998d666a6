"""From an index or a list of axes to one factor per mode."""

from __future__ import annotations

import functools
import operator
from typing import Any, NamedTuple

import numpy as np

from ..._base import validate
from ..._base.types import Array, DType
from ..._contraction.scaling import ONE, Scaled
from ..._contraction.terms.factors import ModeFactor, Selector, Summation
from ..._contraction.terms.shared_factors import local_factor
from ..._kernels.native import largest, normalize
from ..._kernels.threads.team import Team


class Reduction(NamedTuple):
    """A factor for each mode, or None. The modes that are not kept then have size 1, and go."""

    factors: tuple[ModeFactor | None, ...]
    kept: tuple[int, ...]
    weight: Scaled
    indices: tuple[tuple[Any, ...], ...] | None = None  # to apply in turn; None for a sum

    def conj(self) -> Reduction:
        factors = tuple(factor and factor.conj() for factor in self.factors)
        return self._replace(factors=factors)

    def recipe(self) -> Any:
        """A function of a train that reduces it so, but for the weight, by a public method."""
        if self.indices is not None:
            return functools.partial(functools.reduce, operator.getitem, self.indices)
        rows = {k: factor.matrix for k, factor in enumerate(self.factors) if factor}
        return operator.methodcaller(
            "sum", list(rows), weights=[row.ravel() for row in rows.values()]
        )

    def sizes(self, before: tuple[int, ...]) -> tuple[int, ...]:
        """Of all modes, before any go."""
        return tuple(f.shape[0] if f else n for f, n in zip(self.factors, before, strict=True))

    def shape(self, before: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(map(self.sizes(before).__getitem__, self.kept))

    def team(self, before: Team) -> Team:
        """Before any modes go. Only sums are distributed."""
        return before.summing({k for k, factor in enumerate(self.factors) if factor})

    def local_factors(self, team: Team) -> list[ModeFactor | None]:
        return [f and local_factor(f, k, team, team) for k, f in enumerate(self.factors)]

    def dtype(self, before: DType) -> DType:
        is_complex = any(factor and factor.dtype.kind == "c" for factor in self.factors)
        return np.promote_types(before, np.complex64) if is_complex else before


class Listed(NamedTuple):
    """A list of indices. It is applied to what the rest of the index leaves."""

    axis: int
    rows: Array
    goes_first: bool  # as in NumPy, where something stands between it and an integer


class Index(NamedTuple):
    items: list[int | slice]  # one per mode
    new: list[int]  # the places of the result at which None adds a mode
    listed: Listed | None


def _is_integer(item: object) -> bool:
    if isinstance(item, bool | np.bool_):  # to NumPy it is a mask that adds an axis
        return False
    return type(item) is int or (hasattr(item, "__index__") and np.ndim(item) == 0)  # type: ignore[arg-type]


def _is_list(item: object) -> bool:
    return isinstance(item, list | tuple | range | np.ndarray) and not _is_integer(item)


def _rows(item: Any, mode: int, size: int) -> Array:
    rows = validate.numeric_array(item, "a list in an index")[0]
    if rows.ndim != 1 or (rows.dtype.kind not in "biu" and rows.size):
        raise TypeError(
            "a list in an index must be a vector of integers or a mask, "
            f"got shape {rows.shape} and dtype {rows.dtype}; see entries()"
        )
    if rows.dtype.kind == "b":
        if len(rows) != size:
            raise IndexError(f"the mask has {len(rows)} entries, but mode {mode} has size {size}")
        rows = np.flatnonzero(rows)
    if not rows.size:
        raise IndexError(f"the list leaves nothing of mode {mode} of size {size}")
    for extreme in (int(rows.min()), int(rows.max())):
        if not -size <= extreme < size:
            raise IndexError(f"index {extreme} is out of range for mode {mode} of size {size}")
    return rows.astype(np.intp) % size


def _checked_items(index: Any) -> list[Any]:
    items = list(index) if isinstance(index, tuple) else [index]
    for item in items:
        is_plain = item is None or item is ... or isinstance(item, slice)
        if not (is_plain or _is_integer(item) or _is_list(item)):
            raise TypeError(
                f"an index holds integers, slices, None, ... and one list, got {item!r}; "
                "see entries()"
            )
    if sum(map(_is_list, items)) > 1:
        raise TypeError(
            "an index can hold only one list, for NumPy would pair several: "
            "use entries() for that, or index one mode after the other"
        )
    if sum(item is ... for item in items) > 1:
        raise IndexError("an index can hold only one ...")
    return items


def full_index(index: Any, shape: tuple[int, ...]) -> Index:
    items = _checked_items(index)
    given = sum(item is not None and item is not ... for item in items)
    if given > len(shape):
        raise IndexError(f"the train has {len(shape)} modes, but got {given} indices")
    picks = [place for place, item in enumerate(items) if _is_integer(item) or _is_list(item)]
    place = next((place for place, item in enumerate(items) if item is ...), len(items))
    items[place : place + 1] = [slice(None)] * (len(shape) - given)
    axes = [item for item in items if not _is_integer(item)]
    found, listed = list[int | slice](), None
    for k, (item, size) in enumerate(zip((i for i in items if i is not None), shape, strict=True)):
        if isinstance(item, slice):
            if not range(size)[item]:
                raise IndexError(f"{item} leaves nothing of mode {k} of size {size}")
        elif _is_list(item):
            axis, is_apart = list(map(_is_list, axes)).index(True), np.ptp(picks) >= len(picks)
            listed, item = Listed(axis, _rows(item, k, size), bool(axis and is_apart)), slice(None)
        elif not -size <= (item := operator.index(item)) < size:
            raise IndexError(f"index {item} is out of range for mode {k} of size {size}")
        found.append(item if isinstance(item, slice) else item % size)
    return Index(found, [place for place, item in enumerate(axes) if item is None], listed)


def selection(items: list[int | slice], shape: tuple[int, ...]) -> Reduction:
    factors = tuple(
        None
        if isinstance(item, slice) and range(size)[item] == range(size)
        else Selector(item if isinstance(item, slice) else slice(item, item + 1), size)
        for item, size in zip(items, shape, strict=True)
    )
    kept = tuple(k for k, item in enumerate(items) if isinstance(item, slice))
    return Reduction(factors, kept, ONE, (tuple(items),))


def by_lists(lists: dict[int, Array], shape: tuple[int, ...]) -> Reduction:
    """These indices of each of these modes."""
    factors = tuple(Selector(lists[k], n) if k in lists else None for k, n in enumerate(shape))
    indices = tuple((*[slice(None)] * k, rows) for k, rows in lists.items())
    return Reduction(factors, tuple(range(len(shape))), ONE, indices)


def broadcast(shape: tuple[int, ...], other: tuple[int, ...]) -> Reduction | None:
    """Repeats the modes of size 1 that are longer in `other`, if the shapes then fit."""
    pairs = list(zip(shape, other, strict=False))
    if len(shape) != len(other) or any(n != m and 1 not in (n, m) for n, m in pairs):
        return None
    lists = {k: np.zeros(m, np.intp) for k, (n, m) in enumerate(pairs) if n < m}
    return by_lists(lists, shape) if lists else None


def _weight_vectors(weights: Any, axes: list[int], shape: tuple[int, ...]) -> list[Array]:
    vectors = validate.sequence(weights, "weights", "vectors", max(len(axes), *shape))
    if len(axes) == 1 and vectors and np.ndim(vectors[0]) == 0:
        vectors = [weights]
    if len(vectors) != len(axes):
        raise ValueError(
            f"weights must hold one vector per summed axis ({len(axes)}), got {len(vectors)}"
        )
    arrays = [np.array(*validate.numeric_array(v, f"weights[{j}]")) for j, v in enumerate(vectors)]
    for j, (array, k) in enumerate(zip(arrays, axes, strict=True)):
        if array.shape != (shape[k],):
            raise ValueError(
                f"weights[{j}] must have shape ({shape[k]},) for axis {k}, got {array.shape}"
            )
        if largest(array) == np.inf:
            raise ValueError(f"weights[{j}] contains NaN or infinity")
    return arrays


def summation(axes: list[int], weights: Any, shape: tuple[int, ...], dtype: DType) -> Reduction:
    """Like scalars, weights never change the precision."""
    given = None if weights is None else _weight_vectors(weights, axes, shape)
    factors: list[ModeFactor | None] = [None] * len(shape)
    exponent = 0
    for j, k in enumerate(axes):
        row = np.ones(shape[k]) if given is None else given[j].copy()
        exponent += normalize(row)
        precision = np.promote_types(np.finfo(dtype).dtype, "F" if row.dtype.kind == "c" else "f")
        row = row.astype(np.promote_types(row.dtype, "d"), copy=False)
        factors[k] = Summation(row[None], precision, f"weights[{j}]")
    kept = tuple(k for k, factor in enumerate(factors) if factor is None)
    return Reduction(tuple(factors), kept, Scaled(1.0, exponent))
