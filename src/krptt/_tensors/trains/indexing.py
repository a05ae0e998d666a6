"""Indices, sums over modes and broadcasting. A stored train gives a stored train."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._base.precision import epsilon
from ..._contraction.dense import modes
from ..._contraction.scaling import Scaled, fits_one_core
from ..._kernels.native import absorbed, read_only
from ..._kernels.threads.team import SOLO
from ..nodes import selection
from ..nodes.expression import Expression, Reduced, Sum, WithNewModes
from ..nodes.selection import Reduction
from .train import TensorTrain


def reduced(x: Expression, reduction: Reduction) -> Expression:
    if isinstance(x, TensorTrain):
        factors, team = reduction.local_factors(x._team), reduction.team(x._team)
        found = modes.reduce_modes(x._stored, factors, reduction.kept, x._team, team)
        return x._with_cores(*found, reduction.weight, team.of_modes(reduction.kept))
    # A term of lower precision than its sum would be reduced in that lower precision.
    if isinstance(x, Sum) and all(epsilon(part.dtype) <= epsilon(x.dtype) for part in x._children):
        return x._rebuilt([reduced(part, reduction) for part in x._children])
    return Reduced(x, reduction)


def broadcast(x: Expression, shape: tuple[int, ...]) -> Expression:
    """x with its modes of size 1 repeated as in `shape`. If they do not fit, x stays as it is."""
    repeats = selection.broadcast(x.shape, shape)
    return reduced(x, repeats) if repeats else x


def _with_new_modes(x: Expression, places: list[int]) -> Expression:
    if not isinstance(x, TensorTrain):
        return WithNewModes(x, places)
    cores = list(x._stored)
    for place in places:
        rank = len(cores[place]) if place < len(cores) else 1
        cores.insert(place, np.eye(rank, dtype=cores[0].dtype)[:, None])
    return x._like(read_only(cores), x._weight)


def _in_one_call(x: Expression, picks: tuple[object, ...]) -> Any:
    """The result by the kernel `absorbed`, or None if that cannot give it."""
    if not isinstance(x, TensorTrain) or x._team is not SOLO:
        return None
    if (found := absorbed(x._stored, picks)) is None:
        return None
    if isinstance(found[0], list):
        return x._with_cores(*found)
    mantissa, exponent = Scaled.of(found[0].item(), found[1]).times(x._weight)
    is_normal = fits_one_core(exponent, x.dtype)
    return x.dtype.type(Scaled(mantissa, exponent).value()) if is_normal else None


def _indexed(x: Expression, items: list[int | slice], new: list[int]) -> Any:
    """`items` has an index or a slice for each mode, and `new` the places of added modes."""
    if not new and (found := _in_one_call(x, tuple(items))) is not None:
        return found
    if not any(isinstance(item, slice) for item in items):
        if not new:
            return x.entries([items])[0]  # type: ignore[arg-type]
        items[0], new = slice(items[0], items[0] + 1), new[1:]  # type: ignore[operator]
    result = reduced(x, selection.selection(items, x.shape))
    return _with_new_modes(result, new) if new else result


def item(x: Expression, index: Any) -> Any:
    """``x[index]``."""
    is_plain = type(index) is tuple and not any(part is ... for part in index)
    if is_plain and (found := _in_one_call(x, index)) is not None:
        return found
    items, new, listed = selection.full_index(index, x.shape)
    result = _indexed(x, items, new)
    if listed is None:
        return result
    result = reduced(result, selection.by_lists({listed.axis: listed.rows}, result.shape))
    if not listed.goes_first:
        return result
    others = (k for k in range(result.ndim) if k != listed.axis)
    return result.evaluate().transpose(listed.axis, *others)


def summed(x: Expression, axes: list[int], weights: Iterable[ArrayLike] | None) -> Any:
    """``x.sum(axes, weights=weights)``, for valid axes."""
    chosen = set(axes)
    picks = tuple(... if k in chosen else slice(None) for k in range(x.ndim))
    if weights is None and (found := _in_one_call(x, picks)) is not None:
        return found
    reduction = x._team.together(
        lambda: selection.summation(axes, weights, x.shape, x.dtype),
        same=lambda found: [found.weight, *(f and f.matrix.tobytes() for f in found.factors)],
    )
    if reduction.kept:
        return reduced(x, reduction)
    return _indexed(reduced(x, reduction._replace(kept=(0,))), [0], [])
