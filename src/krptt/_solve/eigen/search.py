"""The lowest eigenpairs: sweeps that cut ever finer, until the true residuals are small."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._api import Expression, Operator, TensorTrain
from ..._base.stops import Stop
from ..._base.types import Array, DType
from ..._linalg import multiply_by_power
from ...sweeps import CanonicalTrain
from ..shared.problem import ROUND_OFF
from ..shared.trains import (
    exponent_of,
    is_capped,
    is_moderate,
    swept_amplification,
    times_power,
)
from .dmrg import BlockDMRG
from .request import EigenRequest
from .schedule import Schedule, corrected, estimate, observed, refined
from .start import SEARCH_RANK, start

# It gets the values, the relative residual and the train of each sweep, and may stop the search by
# raising `StopIteration`.
Report = Callable[[Array, float, CanonicalTrain], object]


class Eigenpairs(NamedTuple):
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


def _residuals(dmrg: BlockDMRG, values: Array, is_exact: bool) -> Array:
    if is_exact:
        return np.array([dmrg.H.residual_norm(value, j) for j, value in enumerate(values)])
    return np.array(list(map(dmrg.estimated_residual, dmrg.trains(len(values)), values.tolist())))


def _sweeps(
    dmrg: BlockDMRG, schedule: Schedule, request: EigenRequest, report: Report
) -> tuple[Array, Array, Stop | None]:
    """The values, their residuals, and why those miss the request, if they do."""
    count = request.vectors
    for number in range(1, request.maxiter + 1):
        least_rank = max(count, SEARCH_RANK) if number == 1 else count
        result = dmrg.sweep(count, schedule.goal, least_rank, schedule.is_hard)
        if len(values := result.values) < count:
            raise ValueError(f"k must be at most the size of the sector of x0, got {count}")
        schedule, status = observed(schedule, result, sum(dmrg.psi.ranks), request.target(values))
        is_still = status.is_still and is_capped(dmrg.psi, request.caps, count)
        is_met = request.is_cap_alone and (is_still or status.is_over)
        is_last = is_met or status.is_over or number == request.maxiter
        residuals = np.full(count, estimate(schedule, result))
        if is_last or status.is_settled:
            residuals = _residuals(dmrg, values, is_exact=not request.is_cap_alone)
            is_met |= bool((residuals <= request.targets(values)).all())
            schedule = corrected(schedule, result, float(residuals.max()))
        try:
            report(values, _relative(residuals, values), dmrg.psi)
        except StopIteration:
            return values, _residuals(dmrg, values, is_exact=False), Stop.CALLBACK
        if is_met:
            return values, residuals, None
        if is_last:
            break
        schedule = refined(schedule, result, request.target(values))
    if residuals.max() <= ROUND_OFF * result.floor:
        return values, residuals, Stop.ZERO_EIGENVALUE
    if is_capped(dmrg.psi, request.caps, count):
        return values, residuals, Stop.MAX_RANK
    return values, residuals, Stop.MAXITER if number == request.maxiter else Stop.STAGNATED


def lowest_pairs(
    A: Operator,
    like: TensorTrain,
    dtype: DType,
    request: EigenRequest,
    guesses: list[Expression],
    rng: np.random.Generator,
    report: Report = lambda *_: None,
) -> Eigenpairs:
    """Among the trains with the shape and the charges of `like`, in units that make A moderate."""
    size = exponent_of(swept_amplification(A, like.shape, dtype))
    unit = 0 if is_moderate(size, dtype) else size
    request = request._replace(atol=float(_in_units(request.atol, -unit)))
    dmrg, schedule = start(times_power(A, -unit), like, dtype, request, guesses, rng)

    def in_units_of_A(values: Array, residual: float, psi: CanonicalTrain) -> None:
        report(_in_units(values, unit), residual, psi)

    values, residuals, stop = _sweeps(dmrg, schedule, request, in_units_of_A)
    vectors, relative = dmrg.trains(request.vectors), _relative(residuals, values)
    return Eigenpairs(_in_units(values, unit), vectors, _in_units(residuals, unit), relative, stop)
