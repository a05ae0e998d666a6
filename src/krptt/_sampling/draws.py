"""Random indices that follow the squared entries of trains."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._base.causes import BATCH
from .._base.types import Array
from .._contraction.cores.canonical import times_left
from .._contraction.dense.entries import through_slices
from .._contraction.terms.products import blocks_of
from .._kernels.native import cholesky, column_squares, gram, matmul, normalize, times_triangle
from .frames import FrameSampler
from .sides import Side, drawn

# Directions of a frame whose squared size is below this, beside its columns', count as round-off.
RIDGE = 1e-13


def _picked(options: Array, rest: Array | None, rng: np.random.Generator) -> Array:
    """For each row of (c, n, r) a slice, by its squared norm after `rest`."""
    flat = options.reshape(-1, options.shape[2])
    weights = column_squares((flat if rest is None else matmul(flat, rest)).T)
    totals = weights.reshape(len(options), -1).cumsum(axis=1)
    return np.asarray((totals < totals[:, -1:] * (1 - rng.random((len(options), 1)))).sum(axis=1))


def draw(
    start: Array,
    push: Callable[[int, Array], Array],
    rests: list[Array],
    widest: int,
    count: int,
    rng: np.random.Generator,
) -> Array:
    """Full indices with probability |x|² / ‖x‖², one mode at a time.

    `push` takes rows through a mode, from the row `start` on, and gives at most `widest` numbers
    for each. `rests` has a sketch of what follows each mode.
    """
    indices, step = np.empty((count, len(rests)), np.intp), max(1, BATCH // widest)
    for first in range(0, count, step):
        rows = start.repeat(min(step, count - first), axis=0)
        each = np.arange(len(rows))
        for k, rest in enumerate(rests):
            options = push(k, rows)
            normalize(options)
            indices[first : first + step, k] = picks = _picked(options, rest, rng)
            rows = options[each, picks]
            rows /= np.abs(rows).max(axis=1, keepdims=True).clip(np.finfo(rows.dtype).tiny)
    return indices


def _by_rejection(rows: Array, core: Array, rng: np.random.Generator) -> Array:
    """A slice for each unit row. It is proposed by its norm, and kept once in r tries."""
    squares = column_squares(core.swapaxes(0, 1).reshape(core.shape[1], -1).T)
    picks, waiting = np.empty(len(rows), np.intp), np.arange(len(rows))
    while len(waiting):
        picks[waiting] = tried = rng.choice(len(squares), len(waiting), p=squares / squares.sum())
        kept = column_squares(through_slices(rows[waiting], core, tried).T) / squares[tried]
        waiting = waiting[rng.random(len(waiting)) >= kept]
    return picks


def from_squares(cores: Sequence[Array], count: int, rng: np.random.Generator) -> Array:
    """As `draw`, for a nonzero train that is orthonormal from the right."""
    indices, rows = np.empty((count, len(cores)), np.intp), np.ones((count, 1), cores[0].dtype)
    for k, core in enumerate(cores):
        if core.shape[1] > 16 * len(core):  # a try costs about as much as that many slices
            indices[:, k] = _by_rejection(rows, core, rng)
        else:
            for some in blocks_of(count, max(1, BATCH // core[0].size)):
                indices[some, k] = _picked(times_left(rows[some], core), None, rng)
        rows = through_slices(rows, core, indices[:, k])
        rows /= np.sqrt(column_squares(rows.T))[:, None]
    return indices


def _leverage(rows: Array) -> Array:
    """How much of a direction each row holds. It is near 1 for a row unlike all others."""
    sizes = np.sqrt(column_squares(rows))
    rows = rows / np.where(sizes > 1e-150, sizes, np.inf)
    product = gram(rows)
    np.fill_diagonal(product, 1 + RIDGE * len(product))
    found = cholesky(product)
    return column_squares((times_triangle(rows, found[1], False, rows) if found else rows).T)


def random_sides(
    sampler: FrameSampler,
    from_right: bool,
    count: int,
    depth: int,
    rng: np.random.Generator,
    by_leverage: bool = False,
) -> list[Side]:
    """Nested sides, drawn in equal parts uniformly and from the squares of each factor.

    `by_leverage` adds the indices at which a factor is unlike itself elsewhere: a narrow peak
    has next to no share of the norm, but it takes a rank.
    """

    def choose(extended: Side) -> Side:
        weights = extended.weights.values
        if len(weights) <= count:
            return extended.take(np.arange(len(weights)))
        squares, pairs = (
            weights[:, 0] ** 2,
            list(zip(sampler.factors, extended.frames, strict=True)),
        )
        masses = (factor.mass(frame, from_right, extended.depth) for factor, frame in pairs)
        shares = [squares, *(squares * mass for mass in masses)]
        chances: Any = sum(share / (share.sum() or 1) for share in shares) * (count / len(shares))
        if by_leverage:
            chances += 2 * sum(_leverage(frame.values * weights) for _, frame in pairs)
        return extended.take(*drawn(chances + 1e-300, round(chances.sum()), rng))

    return sampler.grown(from_right, choose, depth)
