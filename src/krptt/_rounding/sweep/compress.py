"""A pass of truncations over an orthonormal train."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._contraction.cores.canonical import times_left, times_right
from ..._kernels.native import normalize, sum_squares, trim, truncate
from ..._kernels.threads.team import Team
from .request import Approximation

# Whatever the others spend, each later bond keeps this part of an even share.
RESERVE = 0.5


class EvenBudget:
    """The classical rule: the same threshold at every bond."""

    def __init__(self, even: float) -> None:
        self.even = even

    def threshold(self) -> float:
        return self.even

    def spend(self, error: float) -> None:
        pass


class CarriedBudget(EvenBudget):
    """Hands what one bond leaves unspent on to the next.

    A bond may also borrow, up to the classical threshold `even`. Few bonds use all of theirs, so
    a total below the tolerance still gives the classical ranks.
    """

    def __init__(self, total: float, bonds: int, even: float = 0.0) -> None:
        super().__init__(even)
        self.left, self.bonds = total**2, bonds
        self.reserve = RESERVE * self.left / max(bonds, 1)

    def threshold(self) -> float:
        borrowed = min(self.even**2, self.left - self.reserve * (self.bonds - 1))
        return math.sqrt(max(self.left / self.bonds, borrowed, 0.0))

    def spend(self, error: float) -> None:
        self.left -= error**2
        self.bonds -= 1


class Trimmed(NamedTuple):
    result: Approximation
    classical: list[int]  # the ranks that the classical threshold would have chosen


def compress(
    swept: Approximation,
    budget: EvenBudget,
    floor: float,
    caps: list[int],
    team: Team,
    by_svd: bool = True,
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
        threshold = min(max(budget.threshold() / scale, floor * norm), 2 * norm)
        if by_svd:
            basis, factor, error, tails = truncate(matrix, norm, threshold, caps[bond], team)
        else:
            basis, factor, error, tails, unseen = trim(matrix, norm, threshold, caps[bond], team)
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
        budget.spend(error * scale)
        classical[bond] = rank
        if tails is not None and budget.even > threshold * scale:
            classical[bond] = max(1, min(rank, int(np.count_nonzero(tails > budget.even / scale))))
    result = replace(
        swept,
        exponent=exponent,
        center=-1 if forward else 0,
        errors=list(map(math.hypot, swept.errors, errors)),
        estimated=estimated,
        bound=math.hypot(swept.bound, *errors),
    )
    return Trimmed(result, classical)
