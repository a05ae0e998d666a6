"""The right-to-left pass of truncated SVDs over a left-orthonormal train."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._canonical import times_right
from .._kernels.scale import normalize, sum_squares
from .._kernels.team import Team
from .._kernels.truncate import truncate
from .goal import Outcome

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


def compress(
    swept: Outcome, budget: EvenBudget, floor: float, caps: list[int], team: Team
) -> tuple[Outcome, list[int]]:
    """Truncate the result of a sweep, whose cores it uses up. `floor` is relative to the norm.

    Also returns the ranks that the classical threshold would have chosen.
    """
    cores, exponent = swept.cores, swept.exponent
    errors, classical = [0.0] * len(swept.errors), [1] * (len(cores) + 1)
    for bond in range(len(cores) - 1, 0, -1):
        rank, held, right = cores[bond].shape
        matrix = cores[bond].reshape(rank, held * right).T
        scale = 2.0 ** max(-300, min(300, exponent))
        norm = math.sqrt(team.total(sum_squares(matrix)))
        threshold = min(max(budget.threshold() / scale, floor * norm), 2 * norm)
        rows, factor, error, tails = truncate(matrix, norm, threshold, caps[bond], team)
        if not norm:
            factor = np.zeros_like(factor)
        cores[bond] = rows.T.reshape(len(factor), held, right)
        exponent += normalize(factor)
        cores[bond - 1] = times_right(cores[bond - 1], factor.T)
        errors[bond - 1] = error * scale
        budget.spend(error * scale)
        classical[bond] = len(factor)
        if tails is not None and budget.even > threshold * scale:
            classical[bond] = max(1, int(np.count_nonzero(tails[:rank] > budget.even / scale)))
    outcome = replace(
        swept,
        exponent=exponent,
        center=0,
        errors=list(map(math.hypot, swept.errors, errors)),
        bound=math.hypot(swept.bound, *errors),
    )
    return outcome, classical
