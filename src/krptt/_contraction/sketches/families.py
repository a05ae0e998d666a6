"""Random trains that compress the modes to the right of a bond into a few columns.

All but the published one are scaled so that, within a group of columns, E‖X Ω‖² = ‖X‖².
"""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Sequence
from typing import Protocol, Self

import numpy as np

from ..._base.types import Array, DType
from ..._kernels.native import matmul, mttkrp, side_by_side, sum_weighted_slices
from ..._kernels.threads.team import Team

# The random numbers that are held at a time, if a sketch has more: a few megabytes.
DRAWN = 1 << 18
# Of a mode this long, each process draws only the rows that it holds.
OWN_ROWS = 1024


class Core(Protocol):
    """One mode of a sketch, from c' columns on its right to c on its left."""

    width: int  # c

    def contract(self, core: Array, right: Array) -> Array:
        """(r × c) from a core (r, n, r') and the contraction (r' × c') on its right."""

    def sum_slices(self, per_slice: Array) -> Array:
        """(r × c) from that product already formed, as (c', n, r)."""


class Sketch(Protocol):
    start: Array  # (1 × c), to the right of the last mode
    drifts: bool  # whether the size of a contraction strays far from the norm

    def core(self, k: int) -> Core: ...


class KhatriRaoCore:
    def __init__(self, weights: Array, shifts: Array, bounds: Array) -> None:
        self.factor, self.width = (weights, shifts, bounds), weights.shape[1]

    def contract(self, core: Array, right: Array) -> Array:
        return mttkrp(core, right, *self.factor)

    def sum_slices(self, per_slice: Array) -> Array:
        return sum_weighted_slices(per_slice, *self.factor)


class DenseCore:
    """A core (c, n, c') of an explicit train."""

    def __init__(self, values: Array) -> None:
        self.values, self.width = values, len(values)

    def contract(self, core: Array, right: Array) -> Array:
        left, size, rank = core.shape
        if not core.flags.c_contiguous:
            per_slice = matmul(right.T, core.T.reshape(rank, size * left))
            return self.sum_slices(per_slice.reshape(right.shape[1], size, left))
        length = size * right.shape[1]
        per_slice = matmul(core.reshape(left * size, rank), right).reshape(left, length)
        return matmul(per_slice, self.values.reshape(len(self.values), length).T)

    def sum_slices(self, per_slice: Array) -> Array:
        count, size, rank = per_slice.shape
        swapped = self.values.swapaxes(1, 2).reshape(len(self.values), count * size)
        return matmul(per_slice.reshape(count * size, rank).T, swapped.T)


class KhatriRao:
    """The paper's sketch: column j is a Kronecker product of Gaussian vectors, unscaled."""

    drifts = True

    def __init__(
        self,
        rng: np.random.Generator,
        shape: Sequence[int],
        dtype: DType,
        team: Team,
        groups: Sequence[int],
    ) -> None:
        self.team, self.shape, self.sizes, self.groups = team, shape, shape, groups
        self.bounds = np.array([0, *itertools.accumulate(groups)], np.intp)
        self.start = self.first_columns().astype(dtype)[None]
        # A long train needs many columns, so its modes are drawn a few at a time, and not kept.
        self.step = max(1, DRAWN * len(shape) // (sum(shape) * sum(groups)))
        if team.size > 1 and self.step < len(shape) and max(shape) >= OWN_ROWS:
            self.step = 1
        self.seed = int(rng.integers(2**63)) if self.step < len(shape) else 0
        self.drawn = {} if self.step < len(shape) else {0: self.modes(rng, shape)}

    def first_columns(self) -> Array:
        return np.ones(sum(self.groups))

    def draw(self, rng: np.random.Generator, shape: Sequence[int]) -> tuple[Array, Array]:
        """The weights and the shifts of modes of these sizes, stacked."""
        weights = rng.standard_normal((sum(shape), sum(self.groups)))
        return weights, np.zeros((sum(shape), len(self.groups)), np.intp)

    def modes(
        self, rng: np.random.Generator, shape: Sequence[int]
    ) -> tuple[Array, Array, list[int]]:
        """`draw` in the working precision, and the row at which each mode starts."""
        weights, shifts = self.draw(rng, shape)
        weights = weights.astype(self.start.real.dtype, copy=False)
        return weights, shifts, [0, *itertools.accumulate(shape)]

    def leading(self, shape: Sequence[int]) -> Self:
        """The same sketch, for trains that leave out the zeros after the first slices of a mode."""
        part = copy.copy(self)
        part.sizes = shape
        return part

    def core(self, k: int) -> KhatriRaoCore:
        piece, j = divmod(k, self.step)
        if self.team.size > 1 and self.step == 1 < len(self.shape) and self.shape[k] >= OWN_ROWS:
            return self.own_core(k)
        if piece not in self.drawn:
            rng, shape = np.random.default_rng([self.seed, piece]), self.shape[k - j :][: self.step]
            self.drawn = {piece: self.modes(rng, shape)}
        weights, shifts, starts = self.drawn[piece]
        rows, share = slice(starts[j], starts[j] + self.sizes[k]), self.team.share(k)
        mine = (np.ascontiguousarray(part[rows][share]) for part in (weights, shifts))
        return KhatriRaoCore(*mine, self.bounds)  # type: ignore[call-arg]

    def own_core(self, k: int) -> KhatriRaoCore:
        held, used = (len(range(s[k])[self.team.share(k)]) for s in (self.shape, self.sizes))
        if k not in self.drawn:
            rng = np.random.default_rng([self.seed, k, 1 + self.team.rank])
            self.drawn = {k: self.modes(rng, [max(held, 1)])}
        weights, shifts, _ = self.drawn[k]
        return KhatriRaoCore(weights[:used], shifts[:used], self.bounds)


class ShiftedKhatriRao(KhatriRao):
    """A Khatri-Rao product in which every slice also rotates the columns by a random shift.

    That makes it a sparse random train whose cores have orthogonal rows, at the same cost. The
    columns now average each other: a mode adds at most about 2/c to the relative variance of a
    squared norm, where it triples that of the plain product.
    """

    drifts = False

    def first_columns(self) -> Array:
        return np.asarray(np.repeat(self.groups, self.groups) ** -0.5)

    def draw(self, rng: np.random.Generator, shape: Sequence[int]) -> tuple[Array, Array]:
        # Signs have the least variance, but would cancel exactly on structured input. The jitter
        # prevents that, and is small enough that its product over all modes stays near 1.
        jitter, groups = 0.5 / math.sqrt(len(self.shape)), self.groups
        centered = rng.random((sum(shape), sum(groups))) - 0.5
        weights = np.copysign(1 - jitter, centered) + 4 * jitter * centered
        squares = np.add.reduceat(weights * weights, [0, *itertools.accumulate(shape[:-1])], axis=0)
        weights *= np.repeat(np.sqrt(np.array(shape)[:, None] / squares), shape, axis=0)
        return weights, rng.integers(groups, size=(sum(shape), len(groups)), dtype=np.intp)

    def narrowed(self, contraction: Array, keep: int) -> Array:
        """At most `keep` columns of each group, with the expected norm of all."""
        groups = list(itertools.pairwise(self.bounds.tolist()))
        if all(stop - start <= keep for start, stop in groups):
            return contraction
        parts = (
            contraction[:, start:stop][:, :keep] * math.sqrt(max((stop - start) / keep, 1))
            for start, stop in groups
        )
        return side_by_side(list(parts))


class DistinctShifts(ShiftedKhatriRao):
    """In its first group, the slices of a mode meet different columns as far as there are any."""

    def draw(self, rng: np.random.Generator, shape: Sequence[int]) -> tuple[Array, Array]:
        weights, shifts = super().draw(rng, shape)
        shifts[:, 0] = np.arange(len(shifts)) % self.groups[0]
        return weights, shifts


class GaussianTrain:
    """The sketch of Rand-Orth: dense Gaussian cores, with `widths[k]` columns at bond k."""

    drifts = False

    def __init__(
        self,
        rng: np.random.Generator,
        shape: Sequence[int],
        dtype: DType,
        team: Team,
        widths: Sequence[int],
    ) -> None:
        self.rng, self.shape, self.team = rng, shape, team
        self.widths = [*widths[: len(shape)], 1]
        self.start = np.ones((1, 1), dtype)

    def core(self, k: int) -> Core:
        values = self.rng.standard_normal((self.widths[k], self.shape[k], self.widths[k + 1]))
        values /= math.sqrt(self.widths[k])
        return DenseCore(np.ascontiguousarray(values[:, self.team.share(k)], self.start.dtype))
