"""Sweeps of TT-cross: sample a grid at each bond, fit a core, choose the next indices.

Unlike the classical cross, they take more indices than ranks, weigh them, and fit by least
squares. Plain interpolation would amplify all that is cut, and any noise in the entries.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._contraction.cores.canonical import times_left
from .._contraction.scaling import Scaled
from .._kernels.native import (
    column_squares,
    inverted,
    leading_rows,
    matmul,
    normalize,
    pivot_order,
    sum_squares,
    tall_qr,
    trim,
)
from .._kernels.threads.team import SOLO
from .sides import Block, Sampler, Side, drawn, joined

# A rank that uses this part of the sampled columns may be held down by them. Its index set then
# leaps, but by no more than this many indices.
SATURATED, MOST_EXTRA = 0.85, 700
# The worst entries of each check that the next sweep takes up. Each bond has so many to spare.
HINTS = 4
# The part of the extra indices that may fall anywhere, in case of a surprise.
ANYWHERE = 0.25
# In eps, the noise in a fitted core. To cut less would only keep that.
NOISE = 8
# In eps, the least tolerance at which a fit can be confirmed.
PRECISION = 500


class Fit(NamedTuple):
    """The result of a sweep: 2**exponent times cores in its order, orthonormal up to the last."""

    cores: list[Array]
    exponent: int
    is_mirrored: bool
    is_short: bool  # of samples, at some bond, for the rank that it found there

    @property
    def ranks(self) -> list[int]:
        return [1, *(core.shape[2] for core in self.cores)][:: -1 if self.is_mirrored else 1]

    @property
    def log_norm(self) -> float:
        return Scaled(math.sqrt(sum_squares(self.cores[-1])), self.exponent).log()

    def relative(self, rtol: float, atol: float) -> float:
        """The tolerance over its norm, at most 1."""
        absolute = math.exp(min(math.log(atol) - self.log_norm, 0.0)) if atol else 0.0
        return min(max(rtol, absolute), 1.0)

    def upright(self) -> list[Array]:
        return [core.T for core in self.cores[::-1]] if self.is_mirrored else self.cores


def choose_rows(candidates: Array, extra: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """As `drawn`, for nearly orthonormal columns: LU pivots, and `extra` more by their leverage."""
    count, rank = candidates.shape
    if rank + extra >= count:
        return np.arange(count), np.ones((count, 1))
    order = pivot_order(candidates)
    leverage = column_squares(candidates.T)[order[rank:]]
    others, factors = drawn(leverage + ANYWHERE * leverage.mean() + 1e-300, extra, rng)
    return np.append(order[:rank], order[rank + others]), np.vstack([np.ones((rank, 1)), factors])


def _leading_columns(matrix: Array, local: float, cap: int) -> Array:
    square = sum_squares(matrix)
    if len(matrix) > 2 * matrix.shape[1]:
        return trim(matrix, math.sqrt(square), local * math.sqrt(square), cap, SOLO)[0]
    return leading_rows(matrix.T, False, local**2 * square, cap)[0]


def _weigh_columns(unfolding: Array, weights: Array) -> None:
    """In place. The columns beyond the weights are hints, which count as much as a sample can."""
    count = len(weights)
    unfolding[:, :count] *= weights.T
    if 0 < count < unfolding.shape[1]:
        squares = column_squares(unfolding) + 1e-300
        typical = squares[:count].mean() if squares[:count].max() > 1e-300 else math.inf
        unfolding[:, count:] *= np.minimum(weights.max(), np.sqrt(typical / squares[count:]))
    normalize(unfolding)


class Sweeps:
    """They alternate in direction. The indices that one chooses are the next one's columns."""

    leap = 2  # the further indices per rank, where the columns may have held the rank down

    def __init__(
        self, sampler: Sampler, start: list[Side] | None, caps: list[int], rng: np.random.Generator
    ) -> None:
        self.sampler, self.far, self.caps, self.rng = sampler, start, caps, rng
        self.is_mirrored = bool(start and not start[0].from_right)

    def samples(self, extended: Side, columns: Side) -> Block:
        return self.sampler.grid(extended, columns)

    def rows(self, candidates: Array, extra: int, depth: int) -> tuple[Array, Array]:
        """The rows that make the side of that depth, and the factors on their weights."""
        return choose_rows(candidates, extra, self.rng)

    def finish(self, sides: list[Side], hints: list[Side] | None) -> None:
        self.far, self.is_mirrored = sides, not self.is_mirrored

    def unfolding(self, extended: Side, fit: Array, hints: list[Side] | None) -> Block:
        """The samples at a bond as coordinates in the basis before it, with weighted columns."""
        depth = len(self.sampler.shape) - extended.depth
        parts = [sides[depth] for sides in (self.far, hints) if sides]
        values, exponent = self.samples(extended, joined(parts if depth else parts[:1]))
        exponent += normalize(values)
        fitted = matmul(fit.astype(values.dtype, copy=False), values.reshape(fit.shape[1], -1))
        fitted = fitted.reshape(-1, values.shape[1])
        if depth and self.far:
            _weigh_columns(fitted, self.far[depth].weights.values)
        return Block(fitted, exponent)

    def growth(self, rank: int, depth: int, room: int) -> tuple[bool, int]:
        """Whether the columns were too few for the rank, and the indices to take beyond it."""
        columns = len(self.far[depth].indices) if self.far else 0
        shape = self.sampler.shape[:: 1 if self.is_mirrored else -1][:depth]
        every, oversampling = math.prod(shape[:32]), self.sampler.oversampling
        is_short = columns < every and rank < room and (1 + 0.6 * oversampling) * rank > columns
        if is_short and rank > SATURATED * columns:
            return True, HINTS + max(min(self.leap * rank, MOST_EXTRA), int(oversampling * rank))
        return is_short, HINTS + int(oversampling * rank)

    def sweep(self, local: float, eps: float, hints: Array) -> Fit:
        """Each bond may make the relative error `local`, and that of entries known to `eps`.

        `hints` are full indices that serve as further columns at every bond.
        """
        sampler, is_mirrored, ndim = self.sampler, self.is_mirrored, len(self.sampler.shape)
        extras = sampler.through(hints, not is_mirrored, ndim - 1) if len(hints) else None
        caps, sides = self.caps[:: -1 if is_mirrored else 1], [sampler.end(is_mirrored)]
        # The basis at the side's indices, times their weights; and its left inverse, with those.
        interface: Array = np.ones((1, 1))
        fit = interface
        cores, is_short, unit = [], False, 0
        for k in range(ndim):
            extended = sampler.extended(sides[-1])
            unfolding, exponent = self.unfolding(extended, fit, extras)
            if k == ndim - 1:
                break
            basis = _leading_columns(unfolding, max(local, NOISE * eps), caps[k + 1])
            rank = basis.shape[1]
            cores.append(np.ascontiguousarray(basis).reshape(len(fit), -1, rank))
            short, extra = self.growth(rank, ndim - k - 1, caps[k + 1])
            is_short |= short
            candidates = times_left(interface.astype(basis.dtype), cores[-1]).reshape(-1, rank)
            rows, factors = self.rows(candidates, extra, k + 1)
            interface = candidates[rows] * factors
            q, r = tall_qr(interface, SOLO)
            # Not by SciPy, whose threads would then spin against ours.
            if (found := inverted(r)) is None:
                raise np.linalg.LinAlgError("the sampled rows of a basis are singular")
            fit = matmul(found[1], q.T.conj())
            fit, unit = fit * (extended.weights.values[rows] * factors).T, extended.weights.exponent
            # Chance lets the weights of a branch drift. The basis is orthonormal, which tells how.
            ratios = np.sqrt(
                (column_squares(q.T) + 1e-300) / (column_squares(interface.T) + 1e-300)
            )
            interface *= ratios[:, None]
            sides.append(extended.take(rows, factors * ratios[:, None]))
        cores.append(unfolding.reshape(len(fit), -1, 1))
        self.finish(sides, extras)
        cores = [core.astype(unfolding.dtype, copy=False) for core in cores]
        return Fit(cores, exponent + unit, is_mirrored, is_short)
