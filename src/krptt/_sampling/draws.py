"""Random indices that follow the squared entries of trains."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.hardware import BATCH
from .._base.types import Array
from .._contraction.dense.random_entries import picked
from .._kernels.native import cholesky, column_squares, gram, normalize, times_triangle
from .frames import FrameSampler
from .sides import Side, drawn

# Directions of a frame whose squared size is below this, beside its columns', count as round-off.
RIDGE = 1e-13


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
            indices[first : first + step, k] = picks = picked(options, rest, rng)
            rows = options[each, picks]
            rows /= np.abs(rows).max(axis=1, keepdims=True).clip(np.finfo(rows.dtype).tiny)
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
