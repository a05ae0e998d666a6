"""Checks of the small matrices that act on modes."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._api import Operator
from .._base import validate
from .._base.types import Array
from .._linalg import largest


def checked_matrix(value: Any, sizes: tuple[int, ...], name: str) -> Array:
    """A square matrix on modes of these sizes. It may come with one axis per mode and side."""
    if isinstance(value, Operator):
        raise TypeError(f"{name} must be a small matrix; for an operator use A @ x and vdot")
    matrix, dtype = validate.numeric_array(
        value.toarray() if validate.is_sparse(value) else value, name
    )
    size = math.prod(sizes)
    if matrix.shape not in ((size, size), sizes * 2):
        raise ValueError(f"{name} must have shape {(size, size)} for its modes, got {matrix.shape}")
    if largest(matrix := np.ascontiguousarray(matrix, dtype)) == math.inf:
        raise ValueError(f"{name} contains NaN or infinity")
    return matrix.reshape(size, size)
