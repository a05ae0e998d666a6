"""`numpy.concatenate` of trains."""

from __future__ import annotations

import functools
import itertools
import operator
from typing import Any

import numpy as np

from ..._base import validate
from ..nodes import selection
from .indexing import reduced
from .like import train_like


def concatenate(arrays: Any, axis: Any = 0) -> Any:
    """The sum of the parts, each with zeros where the others lie. It is lazy if one of them is."""
    parts = list(arrays)
    for j, part in enumerate(parts):
        if not getattr(part, "_is_tensor", False):
            raise validate.not_a_train(part, f"arrays[{j}] of numpy.concatenate")
        validate.require_local(part, "concatenate")
    [k] = validate.axes(validate.integer(axis, "axis", None), parts[0].ndim)
    others = [None if j == k else size for j, size in enumerate(parts[0].shape)]
    for part in parts:
        validate.check_shapes(others, part.shape, f"concatenate along axis {k} trains of")
    starts = [0, *itertools.accumulate(part.shape[k] for part in parts)]
    places = np.arange(starts[-1])

    def placed(part: Any, start: int) -> Any:
        rows = np.clip(places - start, 0, part.shape[k] - 1)
        wide = reduced(part, selection.by_lists({k: rows}, part.shape))
        mask = [np.ones((1, size, 1), np.finfo(part.dtype).dtype) for size in wide.shape]
        mask[k][0, :, 0] = rows == places - start
        return wide * train_like(wide, mask)

    total = functools.reduce(operator.add, map(placed, parts, starts))
    return total if any(part._depth for part in parts) else total.evaluate()
