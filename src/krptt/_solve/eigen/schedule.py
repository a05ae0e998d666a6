"""How finely each sweep cuts, and when more of them would not help."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..shared.problem import ROUND_OFF
from .dmrg import SweepResult

# Each sweep cuts this many times finer than the last one's residual. The slow, long waves then
# settle while the ranks are still low.
REFINEMENT = 6
# The part of the target that the cuts may take at first.
CUTS = 0.6
# A sweep has stalled if it leaves this much of the best residual, and neither the ranks nor the
# values move. The search ends after so many stalled sweeps in a row.
STALLED, MOST_STALLS = 0.8, 8
# The ranks move if they grow by the first factor. The values move if they fall by the second part
# of the residual.
RANKS_MOVE, VALUES_MOVE = 1.05, 0.01
# After a true residual that missed, the cuts' part of the target is divided by this.
CAUTION = 1.3
# A problem is hard if a sweep gains less than this factor, while the residual is this many times
# what its cuts leave.
SLOW_GAIN, ABOVE_CUTS = 1.5, 3
# The values are still if a sweep and the sweep back each move them by this part of the residual.
STILL = 5e-4


class Schedule(NamedTuple):
    """What the sweeps have shown so far. Each function below returns a new one."""

    goal: float = math.inf  # the residual that the cuts of the next sweep may leave
    share: float = CUTS  # the part of the target that the cuts may take in the end
    correction: float = 1.0  # the true residual over a sweep's estimate
    is_hard: bool = False  # whether the local solves need a preconditioner
    lowest: float = math.inf  # the best estimate of the residual
    widest: int = 0  # the largest sum of the ranks
    total: float = math.inf  # the sum of the values
    move: float = math.inf  # how far the last sweep has moved that sum
    is_stalled: bool = False
    stalls: int = 0  # stalled sweeps in a row


class Status(NamedTuple):
    is_settled: bool  # the estimate meets the target, so the true residual is worth computing
    is_still: bool  # the values no longer move
    is_over: bool  # more sweeps would not help


def estimate(schedule: Schedule, result: SweepResult) -> float:
    """Of the residual after that sweep."""
    return schedule.correction * result.residual


def restarted(schedule: Schedule, goal: float = math.inf, total: float = math.inf) -> Schedule:
    """For sweeps from another start, whose progress the earlier residuals say nothing about."""
    return schedule._replace(goal=goal, total=total, lowest=math.inf)


def observed(
    schedule: Schedule, result: SweepResult, size: int, target: float
) -> tuple[Schedule, Status]:
    """After a sweep. `size` is the sum of the ranks, and `target` the residual that is wanted."""
    residual, total = estimate(schedule, result), float(result.values.sum())
    fall = schedule.total - total
    is_stalled = residual > STALLED * schedule.lowest and size < RANKS_MOVE * schedule.widest
    stalls = schedule.stalls + 1 if is_stalled and fall <= VALUES_MOVE * residual else 0
    status = Status(
        is_settled=max(residual, fall) <= target,
        is_still=max(schedule.move, abs(fall)) <= STILL * residual,
        is_over=stalls >= (1 if residual <= ROUND_OFF * result.floor else MOST_STALLS),
    )
    widest = max(schedule.widest, size)
    return schedule._replace(
        widest=widest, total=total, move=abs(fall), is_stalled=is_stalled, stalls=stalls
    ), status


def corrected(schedule: Schedule, result: SweepResult, residual: float) -> Schedule:
    """After a true residual that missed the target."""
    correction = schedule.correction * (residual / (estimate(schedule, result) or math.inf))
    return schedule._replace(correction=correction, share=schedule.share / CAUTION, lowest=math.inf)


def refined(schedule: Schedule, result: SweepResult, target: float) -> Schedule:
    """With the goal of the next sweep."""
    residual, goal, share = estimate(schedule, result), schedule.goal, schedule.share
    gains_little = residual > max(schedule.lowest / SLOW_GAIN, ABOVE_CUTS * goal)
    if schedule.is_stalled and goal <= (1 + VALUES_MOVE) * share * target:
        share /= 2  # the cuts are as fine as planned, and still hold the residual up
    finer = min(goal / (1 + schedule.is_stalled), residual / REFINEMENT)
    return schedule._replace(
        goal=max(finer, share * target, result.floor),
        share=share,
        is_hard=schedule.is_hard or (result.is_slow and gains_little),
        lowest=min(schedule.lowest, residual),
    )
