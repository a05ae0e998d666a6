"""A pass of truncations over an orthonormal train."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._contraction.cores.canonical import times_left, times_right
from ..._contraction.protocols import Outline
from ..._kernels.native import Budget, normalize, sum_squares, trim, truncate
from ..._kernels.threads.team import Team
from .request import Approximation, Request


class EvenBudget:
    """The classical rule: the same threshold at every bond.

    With a `norm`, the threshold falls in proportion to what the cuts leave of that.
    """

    def __init__(self, total: float, bonds: int = 1, norm: float = math.inf) -> None:
        self.left, self.bonds, self.norm = total, max(bonds, 1), norm or math.inf
        self.kept = 1.0  # the part of the squared norm

    def allowed(self, least: float = 0.0, aside: float = 0.0) -> tuple[float, float]:
        square = max(self.left**2 - aside**2, 0.0) / self.bonds * max(self.kept, 0.0)
        return max(math.sqrt(square), least), 0.0

    def spend(self, error: float, rank: int) -> None:
        self.kept -= (error / self.norm) ** 2


def budget_for(
    source: Outline, tolerance: float, request: Request, norm: float = math.inf
) -> Budget | EvenBudget:
    """For a sweep that finds the ranks as it goes. A cutoff follows what is left of `norm`."""
    if request.is_classical or request.cutoff:
        return EvenBudget(tolerance, source.ndim - 1, norm if request.cutoff else math.inf)
    even, ranks = tolerance / math.sqrt(max(source.ndim - 1, 1)), [1, *source.ranks[1:-1], 1]
    return Budget(tolerance, even, ranks, source.shape, request.caps, highest=1)


class Trimmed(NamedTuple):
    result: Approximation
    classical: list[int]  # the ranks that the threshold `even` would have chosen


def compress(
    swept: Approximation,
    budget: Budget | EvenBudget,
    floor: float,
    caps: list[int],
    team: Team,
    by_svd: bool = True,
    even: float = 0.0,
) -> Trimmed:
    """Truncate each bond, from the core that holds the norm to the other end.

    The cores of `swept` are used up. `floor` is relative to the norm. Without `by_svd`, the ranks
    may be about 1% above the best.
    """
    cores, exponent, forward = swept.cores, swept.exponent, swept.center == 0
    errors, classical = [0.0] * len(swept.errors), [1] * (len(cores) + 1)
    estimated = swept.estimated
    for bond in range(1, len(cores)) if forward else range(len(cores) - 1, 0, -1):
        here, there = (bond - 1, bond) if forward else (bond, bond - 1)
        left, held, right = cores[here].shape
        matrix = (
            cores[here].reshape(left * held, right)
            if forward
            else cores[here].reshape(left, held * right).T
        )
        scale = 2.0 ** max(-300, min(300, exponent))
        norm = math.sqrt(team.total(sum_squares(matrix)))
        threshold, limit = (min(x / scale, 2 * norm) for x in budget.allowed(floor * norm * scale))
        if by_svd:
            basis, factor, error, tails = truncate(matrix, norm, threshold, caps[bond], team)
        else:
            cut = trim(matrix, norm, threshold, caps[bond], team, limit)
            basis, factor, error, tails, unseen = cut
            estimated = math.hypot(estimated, unseen * scale)
        rank = len(factor)
        if not norm:
            factor = np.zeros_like(factor)
        exponent += normalize(factor)
        if forward:
            cores[here] = basis.reshape(left, held, rank)
            cores[there] = times_left(factor, cores[there])
        else:
            cores[here] = basis.T.reshape(rank, held, right)
            cores[there] = times_right(cores[there], factor.T)
        errors[bond - 1] = error * scale
        budget.spend(error * scale, rank)
        classical[bond] = rank
        if tails is not None and even:
            needed = int(np.count_nonzero(tails[:-1] > max(even / scale, floor * norm)))
            classical[bond] = max(1, min(needed, caps[bond]))
    result = replace(
        swept,
        exponent=exponent,
        center=-1 if forward else 0,
        errors=list(map(math.hypot, swept.errors, errors)),
        estimated=estimated,
        bound=math.hypot(swept.bound, *errors),
    )
    return Trimmed(result, classical)
