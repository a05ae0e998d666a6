"""The tolerances of the methods that compress without `round`, and their report."""

from __future__ import annotations

from ..._base import validate
from ..._base.report import RoundInfo
from ..._base.stops import Stop
from ..._base.types import Caps
from ..._base.warnings import warn_of_miss
from ..._contraction.dense.tt_svd import Decomposition

DenseGoal = tuple[float, float, list[int]]


def dense_goal(rtol: float | None, atol: float, max_rank: Caps | None, ndim: int) -> DenseGoal:
    relative = 0.0 if rtol is None else validate.tolerance(rtol, "rtol")
    return relative, validate.tolerance(atol, "atol"), validate.rank_caps(max_rank, ndim)


def report(name: str, found: Decomposition, rtol: float | None, goal: DenseGoal) -> RoundInfo:
    """Warn of a miss."""
    relative, atol, caps = goal
    is_given = rtol is not None or atol > 0
    if is_missed := is_given and found.error > relative and found.error * found.norm > atol:
        capped = any(
            core.shape[2] == cap for core, cap in zip(found.cores, caps[1:-1], strict=False)
        )
        cause = (Stop.MAX_RANK if capped else Stop.ROUND_OFF).text(dtype=found.cores[0].dtype)
        warn_of_miss(name, cause, found.error, relative, atol, found.norm, depth=2)
    return RoundInfo(found.error, found.bond_errors, found.norm, not is_missed, "svd")
