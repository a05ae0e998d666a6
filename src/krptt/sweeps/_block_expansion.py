"""What `BondExpansion` does on a train with charges, where each sector finds its own rank."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.precision import epsilon
from .._base.types import Array, Blocks, Bond
from .._contraction.blocks import matrix
from .._contraction.blocks.core import END, BlockCore, rank_of
from .._contraction.blocks.operator import BlockMode
from .._contraction.blocks.symmetry import Symmetry
from .._contraction.blocks.window import BlockBasis
from .._contraction.cores.window import LEFT, RIGHT
from .._contraction.scaling import ldexp
from .._kernels.native import Fusion, leading_blocks, matmul, multiply_blocks, normalize
from .._linalg import extend_basis, norm
from ._block_projections import BlockEnvironment, OperatorOnBlocks
from ._growth import LARGEST_MODE, LARGEST_RANK, SECOND, lowest_vectors, product_fields
from ._modes import ModeOperator

# A sector's sketch has at least so many columns, which is how wide a new one can become at once.
LEAST_COLUMNS = 3
# A grown start keeps so many sectors: those nearest to an even spread of the total.
MOST_SECTORS = 48


class BlockSketcher:
    """Random rows of what the operator leads out of the bases, in this core or in one before."""

    def __init__(self, noise: Callable[[int, int, Array], Array], growth: float, most: int) -> None:
        self.noise, self.growth, self.most = noise, growth, most

    def __call__(
        self, before: BlockEnvironment, mode: BlockMode, core: BlockCore, product: Blocks
    ) -> Blocks:
        layout, passed = core.layout, Blocks()
        if before.sketch:
            rows = Fusion(
                layout.group, [matrix.heights(before.sketch)] * len(layout.mode), layout.mode
            )
            passed = mode.push(before.sketch, core, rows)
        sketch, least = (
            Blocks(),
            max(min(len(mode.after), self.most) / len(layout.inner), LEAST_COLUMNS),
        )
        product = {q: block for q, block in product.items() if len(block) > layout.inner.get(q, 0)}
        for q, block in (product | passed).items():
            width = math.ceil(self.growth * layout.inner.get(q, 0) + least)
            sketch[q] = np.zeros((width, block.shape[1]), block.dtype)
        for part in product, passed:
            noise = {q: self.noise(len(block), len(sketch[q]), block) for q, block in part.items()}
            if part is product:
                matrix.deflate(core.blocks, noise)
            multiply_blocks(noise, part, True, sketch, 1.0, 1.0)
        for block in sketch.values():
            block *= len(block) ** -0.5
        return sketch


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


def expand_blocks(
    H: OperatorOnBlocks,
    window: Any,
    tolerance: float,
    ranks: tuple[int, int],
    rng: np.random.Generator,
) -> float:
    """`ranks` are the least and the most for the bond."""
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
    seen = {q: block.T for q, block in window.facing(ahead.sketch).items() if q in room}
    parts = []
    for factor in map(window.layout.split, center):
        factor = window.facing(matrix.transposed(factor)) if side == RIGHT else factor
        solved = core.times_inner(factor, window.facing(window.bond(1 - side)))
        parts.append(matrix.matmul(mode.push(before.values, solved), seen))
    matrix.deflate(basis, residual := matrix.side_by_side(parts))
    left, new = math.sqrt(matrix.sum_squares(residual)), Blocks()
    threshold = min(ldexp(tolerance, -exponent), 2 * left)
    if left > threshold and ranks[1] > rank:
        new, square, _ = leading_blocks(residual, threshold**2, ranks[1] - rank, rough=True)
        new, left = {q: block[:, : room[q]] for q, block in new.items()}, math.sqrt(square)
    is_random = (missing := min(ranks) - rank - rank_of(matrix.widths(new))) > 0
    if is_random:  # only where the next core has a place for them
        places = window.facing(window.sides[1 - side][-1].stored.layout.rows.sizes)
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


def _best_parts(product: Array, starts: list[int], fields: Array, least: int) -> Array:
    """For one sector. `starts` are the columns of the channels that keep the charge."""
    size = len(product)
    if size <= least:
        return np.eye(size, dtype=product.dtype)
    blocks = np.array([product[:, start : start + size].ravel() for start in starts])
    matrices = matmul(fields, blocks)
    # Where only hopping crosses the bond, the fields differ by no more than a constant.
    matrices[:, :: size + 1] -= matrices[:, :: size + 1].mean(axis=1, keepdims=True)
    is_one = norm(matrices - matrices[0]) <= math.sqrt(epsilon(product.dtype)) * norm(matrices)
    values, vectors = lowest_vectors(
        matrices[: 1 if is_one else None].reshape(-1, size, size), least
    )
    return vectors[:, : max(least, np.count_nonzero(values > math.sqrt(SECOND)))]


def grown_window(H: OperatorOnBlocks, old: Any, least: int, rng: np.random.Generator) -> Any:
    """As `grown`, with the best left parts of each sector. It ends on the last mode."""
    window, dtype, group, modes = old.copy(), H.dtype, old.group, H.modes[LEFT]
    window.move(old.ndim - 1, old.ndim)
    own = [basis.stored.layout.inner for basis in window.sides[LEFT]]  # they lead to the total
    symmetry, fields = Symmetry(group, old.modes), None
    if max(map(len, old.modes)) <= LARGEST_MODE and least <= LARGEST_RANK:
        cores = (
            mode.to_dense(len(charges)) for mode, charges in zip(modes, old.modes, strict=True)
        )
        dense = [ModeOperator((c if dtype.kind == "c" else c.real).astype(dtype)) for c in cores]
        fields = product_fields(dense, dtype, rng)
    means = np.cumsum([group.array(charges).mean(axis=0) for charges in old.modes], axis=0)
    excess, is_u1 = (group.array([old.total])[0] - means[-1]) / old.ndim, np.equal(group.modulo, 0)
    environment, outer, window.sides = H.end.values, END, ([], [])
    for k, limits in zip(range(old.ndim - 1), symmetry.remainders(old.total), strict=False):
        mode, charges = modes[k], old.modes[k]
        rows = Fusion(group, [outer] * len(charges), charges).sizes
        sectors = symmetry.within(rows, *limits)
        distances = ((group.array(sectors) - means[k] - (k + 1) * excess) ** 2 * is_u1).sum(axis=1)
        nearest = [sectors[j] for j in np.argsort(distances, kind="stable")[:MOST_SECTORS]]
        kept = {q: rows[q] for q in (*nearest, *own[k]) if q in rows}
        neutral = [b for b, shift in enumerate(mode.after) if not shift]
        bases, product = Blocks(), Blocks()
        if fields and neutral:
            product = mode.push(
                environment, BlockCore.of(group, outer, charges, matrix.identity(kept, dtype))
            )
        for q, size in kept.items():
            if fields and q in product:
                starts = [0, *itertools.accumulate(kept.get(group[q - s], 0) for s in mode.after)]
                bases[q] = _best_parts(
                    product[q], [starts[b] for b in neutral], fields[k][:, neutral], least
                )
            else:
                bases[q] = extend_basis(
                    None, rng.standard_normal((size, min(size, least))).astype(dtype)
                )
        window.sides[LEFT].append(BlockBasis(core := BlockCore.of(group, outer, charges, bases)))
        environment, outer = matrix.inner(bases, mode.push(environment, core)), core.layout.inner
        matrix.normalize(environment)
    window.assemble([{}], 1, dtype)
    window.center[:] = rng.standard_normal(window.center.shape)
    window.center /= norm(window.center)
    return window
