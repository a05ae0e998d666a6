"""Checks of the small matrices that act on modes."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base import validate
from .._base.types import Array, DType
from .._rounding.front.round import round
from .._tensors.expression import as_expression
from .._tensors.operands import require_local
from .._tensors.operator import Operator
from .._tensors.rewrites import promoted
from .._tensors.train import TensorTrain


def checked_matrix(value: Any, sizes: tuple[int, ...], name: str) -> Array:
    """A square matrix on modes of these sizes. It may come with one axis per mode and side."""
    if isinstance(value, Operator):
        raise TypeError(f"{name} must be a small matrix; for an operator use A @ x and vdot")
    matrix, dtype = validate.numeric_array(
        value.toarray() if validate.is_sparse(value) else value, name
    )
    size = int(np.prod(sizes))
    if matrix.shape not in ((size, size), sizes * 2):
        raise ValueError(f"{name} must have shape {(size, size)} for its modes, got {matrix.shape}")
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} contains NaN or infinity")
    return np.ascontiguousarray(matrix, dtype).reshape(size, size)


def local_shape(x: object, action: str) -> tuple[int, ...]:
    require_local(expression := as_expression(x, "x"), action)
    return expression.shape


def as_train(x: Any, dtype: DType) -> TensorTrain:
    train = x if isinstance(x, TensorTrain) else round(promoted(x, dtype), rng=0)
    return train if train.dtype == dtype else train.astype(dtype)
