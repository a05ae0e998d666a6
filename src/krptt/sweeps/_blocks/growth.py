"""Bases for a ground state with charges, grown from the left in the sectors of lowest energy."""

from __future__ import annotations

import itertools
import math

import numpy as np

from ..._base.precision import epsilon
from ..._base.types import Array, Blocks, DType
from ..._contraction.blocks import matrix
from ..._contraction.blocks.core import END, BlockCore
from ..._contraction.blocks.operator import FLUSHED, BlockMode
from ..._contraction.blocks.survey import survey
from ..._contraction.blocks.symmetry import Symmetry
from ..._contraction.blocks.window import BlockBasis, BlockWindow
from ..._contraction.cores.window import LEFT
from ..._kernels.native import Fusion, matmul
from ..._linalg import norm, row_norms
from .._shared.growth import (
    LARGEST_MODE,
    LARGEST_RANK,
    SECOND,
    Growth,
    lowest_vectors,
    product_fields,
)
from .._shared.modes import ModeOperator
from .environments import BlockOperatorEnvironments

# A bond keeps the sectors of lowest energy: so many for each unit of rank, within these limits.
SECTORS_PER_RANK, FEWEST_SECTORS, MOST_SECTORS = 6, 18, 48
# A sector counts as split if its states are not connected at this part of the bonds. At a few
# bonds that happens by chance, since each keeps only some states.
SPLIT_BONDS = 1 / 4


def _best_parts(blocks: Array, fields: Array, least: int) -> Array:
    """For one sector, of which `blocks` has the matrix of each channel that keeps the charge."""
    size = blocks.shape[1]
    if size <= least:
        return np.eye(size, dtype=blocks.dtype)
    matrices = matmul(fields, blocks.reshape(len(blocks), -1))
    # Where only hopping crosses the bond, the fields differ only by a constant and a factor.
    matrices[:, :: size + 1] -= matrices[:, :: size + 1].mean(axis=1, keepdims=True)
    norms = row_norms(matrices)
    matrices /= np.where(norms > 0, norms, 1)[:, None].astype(matrices.dtype)
    is_one = norm(matrices - matrices[0]) <= math.sqrt(epsilon(blocks.dtype)) * norm(matrices)
    values, vectors = lowest_vectors(
        matrices[: 1 if is_one else None].reshape(-1, size, size), least
    )
    return vectors[:, : max(least, np.count_nonzero(values > math.sqrt(SECOND)))]


def _is_split(blocks: Array) -> bool:
    """Whether the states of a sector fall into groups that no channel connects."""
    sizes = np.abs(blocks)
    noise = FLUSHED * epsilon(blocks.dtype) * sizes.max(axis=(1, 2), keepdims=True)
    links, reached = (sizes > noise).any(axis=0), np.arange(blocks.shape[1]) == 0
    while (wider := reached | links[reached].any(axis=0)).sum() > reached.sum():
        reached = wider
    return not reached.all()


def _sector_matrices(
    mode: BlockMode, environment: Blocks, whole: BlockCore, neutral: list[int]
) -> dict[int, Array]:
    """For each sector of a core of identities, the matrices of the channels that are `neutral`."""
    group, sizes, product = whole.layout.group, whole.layout.inner, mode.push(environment, whole)
    found = {}
    for q, size in sizes.items():
        found[q] = np.zeros((max(len(neutral), 1), size, size), whole.data.dtype)
        starts = [0, *itertools.accumulate(sizes.get(group[q - shift], 0) for shift in mode.after)]
        for block, channel in zip(found[q], neutral if q in product else (), strict=False):
            block[:] = product[q][:, starts[channel] : starts[channel] + size]
    return found


def _product_fields(
    H: BlockOperatorEnvironments, symmetry: Symmetry, rng: np.random.Generator
) -> list[Array] | None:
    if max(map(len, symmetry.modes)) > LARGEST_MODE:
        return None
    pairs = zip(H.modes[LEFT], symmetry.modes, strict=True)
    cores = (_as_dtype(mode.to_dense(len(charges)), H.dtype) for mode, charges in pairs)
    return product_fields(list(map(ModeOperator, cores)), H.dtype, rng)


def _as_dtype(values: Array, dtype: DType) -> Array:
    with np.errstate(under="ignore"):
        return (values if dtype.kind == "c" else values.real).astype(dtype)


def grow(
    H: BlockOperatorEnvironments, old: BlockWindow, least: int, rng: np.random.Generator
) -> tuple[BlockWindow, Growth]:
    """Each sector of a bond keeps its own best left parts."""
    window, dtype, group = old.copy(), H.dtype, old.group
    window.move(old.ndim - 1, old.ndim)
    own = [list(basis.stored.layout.inner) for basis in window.sides[LEFT]]
    surveyed = survey(H.modes, symmetry := Symmetry(group, old.modes), old.total, own)
    shared_fields = _product_fields(H, symmetry, rng) if least <= LARGEST_RANK else None
    environment, outer, window.sides = H.end.values, END, ([], [])
    sector_count = min(max(SECTORS_PER_RANK * least, FEWEST_SECTORS), MOST_SECTORS)
    left_out, split_bonds = surveyed.unseen, 0
    for k, ranking in enumerate(surveyed.ranking):
        mode, charges = H.modes[LEFT][k], old.modes[k]
        rows = Fusion(group, [outer] * len(charges), charges).sizes
        best = [q for q in ranking if q in rows][:sector_count]
        whole = BlockCore.of(
            group, outer, charges, matrix.identity({q: rows[q] for q in best}, dtype)
        )
        neutral = [b for b, shift in enumerate(mode.after) if not shift]
        bases, matrices = Blocks(), _sector_matrices(mode, environment, whole, neutral)
        for q, blocks in matrices.items():
            fields = _as_dtype(surveyed.fields[k][q][None], dtype)
            fields = np.concatenate([shared_fields[k], fields]) if shared_fields else fields
            bases[q] = _best_parts(blocks, fields[:, neutral or [0]], least)
        left_out += len(ranking) - len(best)
        split_bonds += _is_split(matrices[best[0]])
        window.sides[LEFT].append(BlockBasis(core := BlockCore.of(group, outer, charges, bases)))
        environment, outer = matrix.inner(bases, mode.push(environment, core)), core.layout.inner
        matrix.normalize(environment)
    window.assemble([{}], 1, dtype)
    window.center[:] = rng.standard_normal(window.center.shape)
    window.center /= norm(window.center)
    return window, Growth(split_bonds > SPLIT_BONDS * old.ndim, left_out)
