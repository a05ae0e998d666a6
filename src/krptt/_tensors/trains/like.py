"""New trains that are held as an expression is: on one process, or distributed in the same way."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._base.types import DType
from ..._contraction.scaling import ONE
from ..nodes.expression import Expression
from .train import TensorTrain


def train_like(x: Expression, cores: list[Any]) -> TensorTrain:
    """From valid cores, which are dense or blocks."""
    lead = x._leading_train()
    result = lead._as_result(cores)
    return result if lead._team is x._team else result._like(result._stored, ONE, x._team)


def ones_like(x: Expression) -> TensorTrain:
    real = np.finfo(x.dtype).dtype
    return train_like(x, [np.ones((1, size, 1), real) for size in x._team.held(x.shape)])


def zeros_like(x: Expression, dtype: DType) -> TensorTrain:
    return train_like(x, [np.zeros((1, size, 1), dtype) for size in x._team.held(x.shape)])
