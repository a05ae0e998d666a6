"""The lowest eigenpairs: sweeps that cut ever finer, until the true residuals are small."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._api import Expression, Operator, TensorTrain
from ..._base.stops import Stop
from ..._base.types import Array, DType
from ..._linalg import multiply_by_power
from ..shared.problem import ROUND_OFF
from ..shared.trains import exponent_of, is_capped, is_moderate, log_amplification, times_power
from .dmrg import Block
from .schedule import Schedule
from .start import SEARCH_RANK, start

# It gets the values, the relative residual and the rank of each sweep.
Report = Callable[[Array, float, int], object]


class Goal(NamedTuple):
    vectors: int
    rtol: float
    atol: float
    caps: list[int]
    maxiter: int
    may_settle: bool = False  # values that no longer move are as good as the tolerance

    def targets(self, values: Array) -> Array:
        return np.asarray(np.maximum(self.rtol * np.abs(values), self.atol))


class Found(NamedTuple):
    values: Array
    vectors: list[TensorTrain]
    residuals: Array
    relative: float  # the largest residual over its value
    stop: Stop | None


def _relative(residuals: Array | float, values: Array) -> float:
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.where(residuals > 0, residuals / np.abs(values), 0.0).max())


def _in_units(values: Array | float, exponent: int) -> Array:
    multiply_by_power(scaled := np.array(values, float), exponent)
    return scaled


def _sweeps(
    block: Block, cut: float, goal: Goal, schedule: Schedule, report: Report
) -> tuple[Array, Array, Stop | None]:
    """The values, their true residuals, and why those miss the goal, if they do."""
    count = goal.vectors
    for number in range(1, goal.maxiter + 1):
        found = block.sweep(count, cut, max(count, SEARCH_RANK * (number == 1)), schedule.is_hard)
        if len(values := found.values) < count:
            raise ValueError(f"k must be at most the size of the sector of x0, got {count}")
        schedule.observe(found, sum(block.psi.ranks))
        is_still = schedule.is_still and is_capped(block.psi, goal.caps, count)
        is_met = goal.may_settle and (is_still or schedule.is_over)
        is_last = is_met or schedule.is_over or number == goal.maxiter
        residuals = np.full(count, schedule.estimate(found))
        if is_last or schedule.is_settled:
            residuals = np.array(
                [block.H.residual_norm(value, j) for j, value in enumerate(values)]
            )
            is_met |= bool((residuals <= goal.targets(values)).all())
            schedule.correct(found, float(residuals.max()))
        report(values, _relative(residuals, values), max(block.psi.ranks))
        if is_met:
            return values, residuals, None
        if is_last:
            break
        cut = schedule.refined(cut, found, count)
    if residuals.max() <= ROUND_OFF * found.floor:
        return values, residuals, Stop.ZERO_EIGENVALUE
    if is_capped(block.psi, goal.caps, count):
        return values, residuals, Stop.MAX_RANK
    return values, residuals, Stop.MAXITER if number == goal.maxiter else Stop.STAGNATED


def lowest_pairs(
    A: Operator,
    like: TensorTrain,
    dtype: DType,
    goal: Goal,
    guesses: list[Expression],
    rng: np.random.Generator,
    report: Report = lambda *_: None,
) -> Found:
    """Among the trains with the shape and the charges of `like`, in units that make A moderate."""
    size = exponent_of(log_amplification(A, like.shape, dtype))
    unit = 0 if is_moderate(size, dtype) else size
    goal = goal._replace(atol=float(_in_units(goal.atol, -unit)))
    schedule, scaled, count = Schedule(goal.targets), times_power(A, -unit), goal.vectors
    block, levels, cut = start(scaled, like, dtype, count, goal.caps, guesses, schedule, rng)
    schedule.total, schedule.lowest = sum(levels), math.inf

    def in_units_of_A(values: Array, residual: float, rank: int) -> None:
        report(_in_units(values, unit), residual, rank)

    values, residuals, stop = _sweeps(block, cut, goal, schedule, in_units_of_A)
    vectors, relative = block.trains(count), _relative(residuals, values)
    return Found(_in_units(values, unit), vectors, _in_units(residuals, unit), relative, stop)
