"""The expansion of a bond with charges, where each sector finds its own rank."""

from __future__ import annotations

import itertools
import math

import numpy as np

from ..._base.precision import epsilon
from ..._base.types import Array, Blocks, Bond
from ..._contraction.blocks import matrix
from ..._contraction.blocks.core import rank_of
from ..._contraction.blocks.window import BlockWindow
from ..._contraction.cores.window import RIGHT
from ..._contraction.scaling import ldexp
from ..._kernels.native import leading_blocks, multiply_blocks, normalize
from ..._linalg import extend_basis
from .environments import BlockOperatorEnvironments


def _random_columns(
    room: Bond, heights: Bond, count: int, like: Array, rng: np.random.Generator
) -> Blocks:
    """So many in all, spread evenly over the sectors as far as they have `room`."""
    turns = [
        (turn, rng.random(), q) for q, size in room.items() for turn in range(min(size, count))
    ]
    chosen = sorted(q for _, _, q in sorted(turns)[:count])
    counts = ((q, len(list(group))) for q, group in itertools.groupby(chosen))
    return {q: rng.standard_normal((heights[q], n)).astype(like.dtype) for q, n in counts}


def expand(
    H: BlockOperatorEnvironments,
    window: BlockWindow,
    tolerance: float,
    ranks: tuple[int, int],
    rng: np.random.Generator,
) -> float:
    window.convert(H.dtype)
    side, bases = window.last_side, window.sides[window.last_side]
    before, ahead = H.environment(window, side, 1), H.environment(window, 1 - side)
    if ahead.sketch is None:  # the end of the train: nothing lies outside
        return 0.0
    core, mode = bases[-1].stored, H.modes[side][len(bases) - 1]
    basis, rows, rank = core.blocks, core.layout.rows.sizes, rank_of(core.layout.inner)
    room = {q: size for q, height in rows.items() if (size := height - core.layout.inner.get(q, 0))}
    exponent = (
        normalize(center := window.center.copy()) + before.exponent + ahead.exponent + H.exponent
    )
    seen = {q: block.T for q, block in window.charges_from_right(ahead.sketch).items() if q in room}
    parts = []
    for factor in map(window.layout.split, center):
        factor = window.charges_from_right(matrix.transposed(factor)) if side == RIGHT else factor
        solved = core.times_inner(factor, window.charges_from_right(window.bond(1 - side)))
        parts.append(matrix.matmul(mode.push(before.values, solved), seen))
    matrix.deflate(basis, residual := matrix.side_by_side(parts))
    left, new = math.sqrt(matrix.sum_squares(residual)), Blocks()
    threshold = min(ldexp(tolerance, -exponent), 2 * left)
    if left > threshold and ranks[1] > rank:
        new, square, _ = leading_blocks(residual, threshold**2, ranks[1] - rank, rough=True)
        new, left = {q: block[:, : room[q]] for q, block in new.items()}, math.sqrt(square)
    is_random = (missing := min(ranks) - rank - rank_of(matrix.widths(new))) > 0
    if is_random:  # only where the next core has a place for them
        places = window.charges_from_right(window.sides[1 - side][-1].stored.layout.rows.sizes)
        free = {
            q: size - (new[q].shape[1] if q in new else 0)
            for q, size in room.items()
            if q in places
        }
        new = matrix.side_by_side([new, _random_columns(free, rows, missing, center, rng)])
    if is_random or matrix.sum_squares(overlap := matrix.inner(basis, new)) > epsilon(H.dtype):
        new = {
            q: extend_basis(basis.get(q), np.array(block, order="C")) for q, block in new.items()
        }
    else:
        multiply_blocks(basis, overlap, False, new, -1.0, 1.0)
    if new:
        window.widen(side, new)
    return ldexp(left, exponent)
