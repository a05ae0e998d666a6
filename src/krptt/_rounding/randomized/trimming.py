"""The pass of truncations after a sweep whose error is only estimated."""

from __future__ import annotations

import math

from ..._base.ranks import parameter_count
from ..._contraction.terms.source import Source
from ..._kernels.native import Budget
from ..sweep.compress import EvenBudget, compress
from ..sweep.request import Approximation, Request, RoundOff

# A result counts as oversized if it is this much larger than the classical one.
SIZE_SLACK = 1.06
# The cosine between the errors of the sweep and of the truncations that is allowed for. Both drop
# the same small directions, so it is mostly negative; the largest seen in the study is 0.05.
ALIGNMENT = 0.5


def ranks_to_truncate_from(caps: list[int]) -> list[int]:
    """Ranks from which truncation comes close to the best result at these caps."""
    return [2 * cap + 8 for cap in caps]


def trimmed(
    swept: Approximation,
    round_off: RoundOff,
    source: Source,
    request: Request,
    forecast: list[int] | None = None,
) -> tuple[Approximation, bool]:
    """Truncate the sweep of the mirrored source, whose cores are used up.

    Also tells if the result is larger than the classical one. Its ranks are expected to be in
    proportion to `forecast`, or else to the sweep's.
    """
    # The sweep is an orthogonal projection, so its result gives the norm almost exactly.
    tolerance = round_off.spare(request.tolerance(swept.norm, swept.unit))
    spent, mirrored = math.hypot(*swept.errors), swept.mirrored()
    swept.cores.clear()  # so that each is freed as it is truncated
    bound, bonds = swept.bound, max(source.ndim - 1, 1)
    if request.cutoff and spent:  # every bond must have room for what the worst has lost
        unevenness = max(swept.errors) * math.sqrt(bonds) / spent
        spent, bound = unevenness * spent, unevenness * bound
    # Either the probe falls short, or the two errors point the same way: each is rare.
    if_short = math.sqrt(max(tolerance**2 - bound**2, 0.0))
    if_aligned = math.sqrt(max(tolerance**2 - (1 - ALIGNMENT**2) * spent**2, 0.0))
    left = max(min(if_short, if_aligned - ALIGNMENT * spent), 0.0)
    ranks, even = [*map(len, mirrored.cores), 1], tolerance / math.sqrt(bonds)
    if forecast and all(map(int.__le__, ranks, request.caps)):
        ranks = list(map(min, ranks, forecast))
    budget: Budget | EvenBudget = EvenBudget(left, bonds, swept.norm)
    if not request.cutoff:
        budget = Budget(left, even, ranks, source.shape, request.caps)
    result, classical = compress(
        mirrored, budget, round_off.relative, request.caps, source.team, by_svd=False, even=even
    )
    result.estimated = math.hypot(result.estimated, *swept.errors)
    size = parameter_count([1, *(core.shape[2] for core in result.cores)], source.shape)
    return result, size > SIZE_SLACK * parameter_count(classical, source.shape)
