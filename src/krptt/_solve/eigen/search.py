"""The lowest eigenpairs: sweeps that cut ever finer, until the true residuals are small."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._api import Expression, Operator, TensorTrain
from ..._base.stops import Stop
from ..._base.types import Array, DType
from ..shared.problem import ROUND_OFF
from ..shared.trains import exponent_of, is_capped, is_moderate, log_stretch, times_power
from .schedule import Schedule
from .start import SEARCH_RANK, start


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
    with np.errstate(over="ignore", under="ignore"):
        return np.asarray(np.ldexp(values, max(-5000, min(exponent, 5000))))


def lowest_pairs(
    A: Operator,
    like: TensorTrain,
    dtype: DType,
    goal: Goal,
    guesses: list[Expression],
    rng: np.random.Generator,
    report: Callable[[Array, float, int], object] = lambda *_: None,
) -> Found:
    """Among the trains with the shape and the charges of `like`.

    `report` gets the values, the relative residual and the rank of each sweep.
    """
    size, count = exponent_of(log_stretch(A, like.shape, dtype)), goal.vectors
    unit = 0 if is_moderate(size, dtype) else size
    goal = goal._replace(atol=float(_in_units(goal.atol, -unit)))
    schedule, scaled = Schedule(goal.targets), times_power(A, -unit)
    block, values, cut = start(scaled, like, dtype, count, goal.caps, guesses, schedule, rng)
    schedule.total, schedule.lowest = sum(values), math.inf
    for number in range(1, goal.maxiter + 1):
        found = block.sweep(count, cut, max(count, SEARCH_RANK * (number == 1)), schedule.is_hard)
        if len(found.values) < count:
            raise ValueError(f"k must be at most the size of the sector of x0, got {count}")
        schedule.observe(found, sum(block.psi.ranks))
        is_still = schedule.is_still and is_capped(block.psi, goal.caps, count)
        has_settled = goal.may_settle and (is_still or schedule.is_over)
        is_last = has_settled or schedule.is_over or number == goal.maxiter
        residuals, is_met = np.full(count, schedule.estimate(found)), False
        if is_last or schedule.is_settled:
            pairs = enumerate(found.values)
            residuals = np.array([block.H.residual_norm(value, j) for j, value in pairs])
            is_met = bool((residuals <= goal.targets(found.values)).all())
            schedule.correct(found, float(residuals.max()))
        relative = _relative(residuals, found.values)
        report(_in_units(found.values, unit), relative, max(block.psi.ranks))
        if is_met or is_last:
            break
        cut = schedule.refined(cut, found, count)

    vectors, stop = block.trains(count), Stop.MAXITER if number == goal.maxiter else Stop.STAGNATED
    if residuals.max() <= ROUND_OFF * found.floor:
        stop = Stop.ZERO_EIGENVALUE
    elif is_capped(vectors[0], goal.caps, count):
        stop = Stop.MAX_RANK
    levels, residuals = _in_units(found.values, unit), _in_units(residuals, unit)
    return Found(levels, vectors, residuals, relative, None if is_met or has_settled else stop)
