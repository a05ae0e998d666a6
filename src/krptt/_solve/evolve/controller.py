"""The length of the steps of TDVP, and which steps are checked. Lengths are parts of the way."""

from __future__ import annotations

import math
from typing import NamedTuple

from .passes import Trajectory

# The part of the tolerance for the error that comes from the length of the steps.
DRIFT = 0.7
# With so many steps to go, it pays to change to a method whose steps are dearer but longer.
MANY_STEPS = 25
# The first steps from a product state converge slowly. So any step may take this part of the
# tolerance that is left, however short it is.
EARLY_SHARE = 1 / 32
# After a check, so many steps go unchecked, unless they grow longer than the step that was checked.
UNCHECKED = 2
# Where a rank grows, the error of one step can jump to nearly `JUMP`. Under a lower tolerance,
# every step longer than `LONG_STEP` is checked, since there are too few steps to show such jumps.
JUMP, LONG_STEP = 1e-4, 0.1
# A pass confirms the pass before it only if its steps are at most this part as long.
SHORTER = 0.6
# The first step times the local part of A has this norm.
FIRST_STEP = 0.1
# The usual control of a step's length: its safety factor, and the least and the most of a change.
SAFETY, LEAST_CHANGE, MOST_CHANGE = 0.9, 0.2, 2.0
# The length has settled once it grows by less than this factor.
SETTLED = 1.3
# Steps of order 4 cost five times as much, and start this many times longer.
LONGER = 4


class Control(NamedTuple):
    """Each function below returns a new one."""

    step: float  # the longest that the next step may be
    order: int = 2
    unchecked: int = 0  # steps to go until the next check
    checked: float = 0.0  # the length of the last step that passed a check
    error_rate: float = 0.0  # the error of that step over its length
    is_slow: bool = False  # the length has settled, and there are many steps to go


class StepCheck(NamedTuple):
    length: float
    error: float  # above the round-off
    room: float  # the error that the step may have
    error_rate: float  # with the round-off, over the length

    @property
    def is_passed(self) -> bool:
        return not self.error > self.room


def first_control(local_spread: float) -> Control:
    return Control(FIRST_STEP / max(local_spread, FIRST_STEP))


def next_length(control: Control, run: Trajectory) -> float:
    before = run.step_before()
    longest = SHORTER * before.length if before and before.drift and control.order == 2 else 1.0
    return run.length(min(control.step, longest))


def allowed_drift(run: Trajectory, length: float) -> float:
    budget = DRIFT * run.aim()
    return max(budget * length, (budget - run.error) * EARLY_SHARE)


def needs_check(control: Control, run: Trajectory, length: float) -> bool:
    may_jump = run.aim() < JUMP and length > LONG_STEP
    return may_jump or not control.unchecked or length >= SETTLED * control.checked


def after_step(control: Control) -> Control:
    """After a step that was not checked."""
    return control._replace(unchecked=control.unchecked - 1)


def after_failure(control: Control, length: float) -> Control:
    """After a step that was too long for a local exponential."""
    return control._replace(step=length / 2, unchecked=0)


def after_check(control: Control, run: Trajectory, check: StepCheck) -> Control:
    change = SAFETY * (check.room / check.error) ** (1 / control.order) if check.error else math.inf
    change = min(max(change, LEAST_CHANGE), MOST_CHANGE)
    step = check.length * change if change < 1 else max(control.step, check.length * change)
    if not check.is_passed:
        return control._replace(step=step)
    control = control._replace(step=step, checked=check.length, error_rate=check.error_rate)
    if len(run.ranks) <= 1:  # the first steps say little of the later ones
        return control
    is_slow = control.order == 2 and change < SETTLED and 1 - run.now > MANY_STEPS * step
    return control._replace(is_slow=is_slow, unchecked=0 if is_slow else UNCHECKED)


def with_higher_order(control: Control) -> Control:
    return control._replace(order=4, step=LONGER * control.step, is_slow=False)
