"""Where the sweeps start. They only go downhill, so this decides which level they end on.

From a random start, an ordered chain forms domains that no local step removes. So the start is
grown from one end, and keeps at each bond the best left part for many states on its right, as
dynamic programming would. A few sweeps at a low rank, with vectors to spare, then search from it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._api import Expression, Operator, TensorTrain, linear_combination, log_norm, vdot
from ..._base.types import DType
from ..._linalg import eigh
from ...sweeps import CanonicalTrain, ProjectedTrain
from ..shared.trains import full_ranks, times_exp, widened
from .dmrg import Block, Outcome
from .schedule import Schedule

# The search takes so many sweeps, with so many vectors to spare, at least at this rank. Levels of
# other sectors then compete before the ranks make that dear.
SEARCH_SWEEPS, SPARE_VECTORS, SEARCH_RANK = 4, 2, 8
# The last mode chooses among the grown parts, which differ little: exactly, up to this size.
EXACT_CHOICE = 640


class Start(NamedTuple):
    block: Block
    values: list[float]  # no level lies above these
    goal: float  # for the next sweep


def _searched(block: Block, count: int, schedule: Schedule) -> tuple[Outcome, float]:
    spare, goal = min(count + SPARE_VECTORS, math.prod(block.psi.shape)), math.inf
    schedule.lowest = math.inf  # another search's residual says nothing of this one's progress
    for _ in range(SEARCH_SWEEPS):
        found = block.sweep(spare, goal, max(spare, SEARCH_RANK), schedule.is_hard)
        goal = schedule.refined(goal, found, count)
    return found, goal


def _joined(A: Operator, trains: list[TensorTrain], like: Block) -> Block:
    """A block whose bases hold all these, so that each local solve can splice their best parts."""
    psi = CanonicalTrain(linear_combination(trains, [1] * len(trains)).evaluate())
    psi.normalize()
    psi.local = np.column_stack([ProjectedTrain(x, psi).local() for x in trains])
    return Block(A, psi, like.caps, like.rng)


def start(
    A: Operator,
    like: TensorTrain,
    dtype: DType,
    count: int,
    caps: list[int],
    guesses: list[Expression],
    schedule: Schedule,
    rng: np.random.Generator,
) -> Start:
    block = Block(A, CanonicalTrain(like.astype(dtype)), caps, rng)
    A, shape = block.H.operator, like.shape
    block.expansion.grow(min(count + SPARE_VECTORS, max(*caps, count)))
    if len(block.psi.local) <= EXACT_CHOICE:
        block.psi.local = eigh(block.H.local().to_dense())[1][:, : count + SPARE_VECTORS]
    found, goal = _searched(block, count, schedule)
    values, rivals, rough = list(found.values[:count]), block.trains(count), []
    for guess in guesses:
        psi = CanonicalTrain(widened(guess, dtype), rtol=0, max_rank=caps, rng=rng)
        psi.normalize()
        x = psi.to_train()
        if (value := float(vdot(x, A @ x).real)) <= found.values[:count][-1]:
            values.append(value)
            rivals.append(x)
            goal = min(goal, Block(A, psi, caps, rng).H.residual_norm(value))
        elif max(x.ranks) > 1 or not x.charges:  # else it only names the sector
            rivals.append(x)
            rough.append(x)
    # The grown parts are too well chosen to hold every excitation.
    if count > 1 and not like.charges:
        ranks = [min(rank, SEARCH_RANK) for rank in full_ranks(shape)]
        x = TensorTrain.random(shape, ranks, dtype=dtype, rng=rng)
        rough.append(times_exp(x, -log_norm(x)))
    if rough:  # they may yet lie in a deeper valley
        relaxed = _joined(A, rough, block)
        _searched(relaxed, count, schedule)
        rivals += relaxed.trains(count)
    block = _joined(A, rivals, block) if len(rivals) > count else block
    return Start(block, sorted(values)[:count], goal)
