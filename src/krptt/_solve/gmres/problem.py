"""The arguments of `gmres`, whose trains may be distributed."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..._base.types import Array, DType
from ..._rounding.front.round import checked_request
from ..._rounding.front.staging import round_in_stages
from ..._tensors.nodes.expression import Expression, as_expression, check_operands
from ..._tensors.trains.combinations import team_of
from ..._tensors.trains.like import train_like, zeros_like
from ..._tensors.trains.train import TensorTrain
from ..shared.problem import Problem

T = TypeVar("T")


class TeamProblem(Problem):
    def __init__(self, b: Expression, x0: Expression | None, *options: Any) -> None:
        self.team = team_of(b, x0)
        super().__init__("gmres", b, x0, *options)

    def check_trains(self, b: Expression, x0: Expression | None) -> None:
        as_expression(b, "b")
        if x0 is not None:
            check_operands(as_expression(x0, "x0"), b, "solve with x0 and b of")

    def agreed(self, function: Callable[[], T]) -> T:
        return self.team.together(function, same=lambda found: found)

    def widened(self, x: Expression, dtype: DType) -> Expression:
        if x.dtype == dtype:
            return x
        return x.astype(dtype) if isinstance(x, TensorTrain) else x + zeros_like(x, dtype)

    def like(self, x: TensorTrain, cores: list[Array]) -> TensorTrain:
        return train_like(x, cores)

    def rounded(
        self, x: Expression, rng: np.random.Generator, caps: list[int] | None
    ) -> TensorTrain:
        return round_in_stages(x, checked_request(x.ndim, 0.0, 0.0, caps, False), None, rng).y
