"""Where the sweeps start. They only go downhill, so this decides which level they end on.

From a random start, an ordered chain forms domains that no local step removes. So the start is
grown from one end, and keeps at each bond the best left part for many states on its right, as
dynamic programming would. A few sweeps at a low rank, with vectors to spare, then search from it.
"""

from __future__ import annotations

import logging
import math

import numpy as np

from ..._api import Expression, Operator, TensorTrain, linear_combination, log_norm, vdot
from ..._base.types import DType
from ..._linalg import eigh
from ...sweeps import CanonicalTrain, ProjectedTrain
from ..shared.trains import full_ranks, times_exp, widened
from .dmrg import BlockDMRG, SweepResult
from .request import EigenRequest
from .schedule import CUTS, REFINEMENT, Schedule, refined, restarted

logger = logging.getLogger("krptt.eigsh")

# The search takes so many sweeps, with so many vectors to spare, at least at this rank. Levels of
# other sectors then compete before the ranks make that dear.
SEARCH_SWEEPS, SPARE_VECTORS, SEARCH_RANK = 4, 2, 8
# No sweep leads from one closed subspace of a sector to another. If A has such subspaces, the
# search needs a vector in each of the good ones, so it takes this many to spare. The start is then
# grown twice as wide as that, since its own errors decide which subspaces get a vector.
SPLIT_SPARE_VECTORS = 24
# The last mode chooses among the grown parts, which differ little: exactly, up to this size.
EXACT_CHOICE = 640
# A guess with this squared overlap with what the search has found lies in the same valley. States
# with different domains overlap far less, and states of different closed subspaces not at all.
SAME_VALLEY = 0.01


def _grow(dmrg: BlockDMRG, count: int) -> int:
    """Grow the start, and return the number of vectors for the search."""
    vectors, most = count + SPARE_VECTORS, max(*dmrg.caps, count)
    growth = dmrg.expansion.grow(min(vectors, most))
    if growth.is_split:
        vectors = count + SPLIT_SPARE_VECTORS
        growth = dmrg.expansion.grow(min(2 * vectors, most))
    if growth.left_out:
        text = "the start has left out %d sectors of its bonds, which it could not rule out"
        logger.info(text, growth.left_out)
    if len(dmrg.psi.local) <= EXACT_CHOICE:
        dmrg.psi.local = eigh(dmrg.H.local().to_dense())[1][:, :vectors]
    return vectors


def _searched(
    dmrg: BlockDMRG, vectors: int, schedule: Schedule, request: EigenRequest
) -> tuple[SweepResult, Schedule]:
    vectors, schedule = min(vectors, math.prod(dmrg.psi.shape)), restarted(schedule)
    for _ in range(SEARCH_SWEEPS):
        result = dmrg.sweep(vectors, schedule.goal, max(vectors, SEARCH_RANK), schedule.is_hard)
        schedule = refined(schedule, result, request.target(result.values))
    return result, schedule


def _relaxed_alone(guess: BlockDMRG, goal: float, found: list[TensorTrain]) -> list[TensorTrain]:
    """The guess after some sweeps, or nothing if it runs into a state that was found already.

    It gets no random directions. Those could take it out of its closed subspace, to a state that
    only looks better while the guess is still rough.
    """
    for _ in range(SEARCH_SWEEPS):
        guess.sweep(1, goal, 1)
        [x] = guess.trains(1)
        if sum(abs(vdot(x, other)) ** 2 for other in found) > SAME_VALLEY:
            return []
    return [x]


def _joined(A: Operator, trains: list[TensorTrain], like: BlockDMRG) -> BlockDMRG:
    """Its bases hold all these trains, so that each local solve can splice their best parts."""
    psi = CanonicalTrain(linear_combination(trains, [1] * len(trains)).evaluate())
    psi.normalize()
    psi.local = np.column_stack([ProjectedTrain(x, psi).local() for x in trains])
    return BlockDMRG(A, psi, like.caps, like.rng)


def _unit(x: Expression, dtype: DType, caps: list[int], rng: np.random.Generator) -> CanonicalTrain:
    psi = CanonicalTrain(widened(x, dtype), rtol=0, max_rank=caps, rng=rng)
    psi.normalize()
    return psi


def _resumed(
    A: Operator,
    dtype: DType,
    request: EigenRequest,
    guesses: list[Expression],
    rng: np.random.Generator,
) -> tuple[BlockDMRG, Schedule]:
    """From the guesses alone. The first sweep cuts so finely that it loses nothing of them."""
    units = [_unit(guess, dtype, request.caps, rng) for guess in guesses]
    trains, dmrg = [psi.to_train() for psi in units], BlockDMRG(A, units[0], request.caps, rng)
    values = np.array([vdot(x, dmrg.H.operator @ x).real for x in trains])
    residual = min(map(dmrg.estimated_residual, trains, values.tolist()))
    goal = max(residual / REFINEMENT, CUTS * request.target(np.sort(values)))
    dmrg = _joined(dmrg.H.operator, trains, dmrg) if len(trains) > 1 else dmrg
    total = (
        float(np.sort(values)[: request.vectors].sum())
        if len(values) >= request.vectors
        else math.inf
    )
    return dmrg, Schedule(goal, total=total)


def start(
    A: Operator,
    like: TensorTrain,
    dtype: DType,
    request: EigenRequest,
    guesses: list[Expression],
    rng: np.random.Generator,
) -> tuple[BlockDMRG, Schedule]:
    if not request.search:
        return _resumed(A, dtype, request, guesses, rng)
    count, caps = request.vectors, request.caps
    dmrg = BlockDMRG(A, CanonicalTrain(like.astype(dtype)), caps, rng)
    A, shape = dmrg.H.operator, like.shape
    found, schedule = _searched(dmrg, _grow(dmrg, count), Schedule(), request)
    goal = schedule.goal
    values, rivals, rough = list(found.values[:count]), dmrg.trains(count), []
    for guess in guesses:
        x = (psi := _unit(guess, dtype, caps, rng)).to_train()
        if (value := float(vdot(x, A @ x).real)) <= found.values[:count][-1]:
            values.append(value)
            rivals.append(x)
            goal = min(goal, dmrg.estimated_residual(x, value))
        elif x.charges:
            rivals += _relaxed_alone(BlockDMRG(A, psi, caps, rng), goal, rivals)
        else:
            rivals.append(x)
            rough.append(x)
    # The grown parts are too well chosen to hold every excitation.
    if count > 1 and not like.charges:
        ranks = [min(rank, SEARCH_RANK) for rank in full_ranks(shape)]
        x = TensorTrain.random(shape, ranks, dtype=dtype, rng=rng)
        rough.append(times_exp(x, -log_norm(x)))
    if rough:  # they may yet lie in a deeper valley
        relaxed = _joined(A, rough, dmrg)
        schedule = _searched(relaxed, count + SPARE_VECTORS, schedule, request)[1]
        rivals += relaxed.trains(count)
    dmrg = _joined(A, rivals, dmrg) if len(rivals) > count else dmrg
    return dmrg, restarted(schedule, goal, sum(sorted(values)[:count]))
