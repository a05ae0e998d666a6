"""One-site DMRG on a block of vectors, which share all cores but the one being solved for.

See Dolgov, Khoromskij, Oseledets and Savostyanov, Comput. Phys. Commun. 185, 2014, for the block.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._base.causes import LANES
from ..._base.types import Array
from ..._contraction.cores.canonical import times_left
from ..._contraction.scaling import epsilon
from ..._kernels.native import orthonormalized, trim
from ..._kernels.threads.team import SOLO
from ..shared.chain import SketchedChain
from ..shared.local import LARGEST_DIRECT, LocalSystem, norm_of
from .davidson import lowest_pairs


class Outcome(NamedTuple):
    values: Array
    residual: float  # an estimate, for the worst vector
    is_slow: bool  # the local iterations gained little
    floor: float  # what round-off alone leaves of the residual


def _gain(system: LocalSystem, like: Array, value: float, rng: np.random.Generator) -> float:
    """The residual per norm of what is cut, which acts as noise does."""
    noise = rng.standard_normal(like.shape).astype(like.dtype)
    return norm_of(system.times(noise) - float(value) * noise) / norm_of(noise)


def sweep(chain: SketchedChain, count: int, goal: float, least_rank: int, is_hard: bool) -> Outcome:
    """`goal` is the residual that the cuts may leave. Random directions fill up to `least_rank`."""
    ndim, eps = len(chain.x), epsilon(chain.center.dtype)
    local, gain, top = goal / math.sqrt(ndim), 0.0, 0.0
    before = after = outside = 0.0
    for k in range(ndim):
        system = chain.system(k)
        pairs = lowest_pairs(
            system, chain.center, min(count, chain.center[0].size), local / 4, is_hard
        )
        chain.center = center = pairs.vectors
        before, after = math.hypot(before, pairs.before), math.hypot(after, pairs.after)
        if k % LANES == 0 or center[0].size < LARGEST_DIRECT:  # it changes slowly along a chain
            gain = _gain(system, center[0], pairs.values[0], chain.rng)
            top = max(top, gain + float(np.abs(pairs.values).max()))
        if k == ndim - 1:
            break
        matrix = center.transpose(1, 2, 0, 3).reshape(-1, len(center) * center.shape[3])
        cut = min(max(local / (gain or 1), 4 * eps), 0.1)
        basis, factor, *_ = trim(matrix, math.sqrt(len(center)), cut, chain.caps[k + 1], SOLO)
        basis = orthonormalized(basis, SOLO) if cut > math.sqrt(eps) * 100 else basis
        least = max(least_rank - basis.shape[1], 0)
        factors, left = chain.move_on(k, basis, factor, max(local / 2, eps * top), least)
        chain.center = np.stack([times_left(one, chain.x[k + 1]) for one in factors])
        outside = math.hypot(outside, left)
    chain.turn_round()
    residual = math.hypot(outside, after, before / 2)
    return Outcome(pairs.values, residual, after > before / 3, eps * top * (4 + math.sqrt(ndim)))
