"""A train in mixed canonical form, whose centre moves."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ..._base.precision import round_off
from ..._base.types import Array, DType
from ..._base.validate import BLAS_MAX
from ..._kernels.native import (
    along_mode,
    matmul,
    refold,
    sum_squares,
    svd,
    take_core,
    tall_qr,
    trim,
    unfold,
)
from ..._kernels.threads.team import SOLO
from ..scaling import ldexp
from .warm_cut import warm_cut

LEFT, RIGHT = 0, 1


class Basis:
    """An orthonormal core (outer rank, n, inner rank), which faces the centre on either side.

    It is never changed, and never put on other cores than it was made on. So its identity stands
    for everything from its end of the train up to it.
    """

    __slots__ = ("__weakref__", "core")

    def __init__(self, core: Array) -> None:
        self.core = core

    @property
    def matrix(self) -> Array:
        core = self.core
        return core.reshape(-1, core.shape[2])

    def astype(self, dtype: DType) -> Basis:
        return Basis(self.core.astype(dtype))


class Cut(NamedTuple):
    """The error that a bond may have: the larger of the two, or more if the cap forces it."""

    rtol: float = 0.0
    atol: float = 0.0
    cap: int = BLAS_MAX

    def threshold(self, norm: float, exponent: int, dtype: DType) -> float:
        """For a matrix of that norm, in units of 2**`exponent`."""
        relative = max(self.rtol, round_off(dtype))
        return min(max(relative * norm, ldexp(self.atol, -exponent)), 2 * norm)


class Window:
    """`center` is (vectors, r, n, ..., r'), with any number of modes. `sides` hold the others.

    The right side is mirrored, so that one piece of code serves both.
    """

    total = 0  # of the charges, where there are any
    kind_of_charges: object = None  # equal for two windows whose modes have the same charges
    # The core that the centre has taken last, with its side; and whether a gate has acted since.
    taken: tuple[int, Basis] | None = None
    is_gated = False

    def __init__(self, cores: Sequence[Array]) -> None:
        """The cores are orthonormal from the right, but for the first."""
        self.ndim = len(cores)
        self.sides: tuple[list[Basis], list[Basis]] = [], []
        self.last_side = RIGHT  # the one that has grown last
        self.place(cores)

    @property
    def start(self) -> int:
        return len(self.sides[LEFT])

    @property
    def stop(self) -> int:
        return self.ndim - len(self.sides[RIGHT])

    def place(self, cores: Sequence[Array]) -> None:
        """Fill the gap between the sides with such cores."""
        self.sides[RIGHT].extend(Basis(np.ascontiguousarray(core.T)) for core in cores[:0:-1])
        self.center = np.array(cores[0], order="C")[None]

    def copy(self) -> Self:
        other = copy.copy(self)
        other.sides = self.sides[LEFT].copy(), self.sides[RIGHT].copy()
        other.center = self.center.copy()
        return other

    def convert(self, dtype: DType) -> None:
        if dtype != self.center.dtype:
            left, right = ([basis.astype(dtype) for basis in side] for side in self.sides)
            self.sides, self.center = (left, right), self.center.astype(dtype)

    def ranks(self) -> tuple[int, ...]:
        """For a window of one mode."""
        left, right = ([basis.core.shape[2] for basis in side] for side in self.sides)
        return (1, *left, *right[::-1], 1)

    def cores(self, vector: int = 0) -> list[Array]:
        """For a window of one mode. Only the centre is a copy."""
        right = (np.ascontiguousarray(basis.core.T) for basis in reversed(self.sides[RIGHT]))
        return [*(basis.core for basis in self.sides[LEFT]), self.center[vector].copy(), *right]

    def singular_values(self) -> Array:
        """For a window of no mode."""
        return svd(self.center[0])[0]

    def take(self, side: int) -> None:
        """Multiply the nearest core of a side into the centre."""
        basis = self.sides[side].pop()
        self.center = take_core(self.center, basis.core, side)
        self.taken, self.is_gated = (side, basis), False

    def give(self, side: int, basis: Array, factor: Array, exponent: int) -> None:
        """Put a core on that side, where `basis` times `factor` replaces what `unfold` gave."""
        center = self.center
        core = np.ascontiguousarray(basis).reshape(center.shape[-1 if side else 1], -1, len(factor))
        self.sides[side].append(Basis(core))
        self.center, self.last_side = refold(factor, exponent, center, side), side

    def split(self, side: int, cut: Cut | None) -> float:
        """Give the outer mode to that side: by QR, or with a `cut`, whose error it returns."""
        matrix, norm, exponent = unfold(self.center, side)
        if cut is None:
            self.give(side, *tall_qr(matrix, SOLO, 0.0, True), exponent)
            return 0.0
        threshold = cut.threshold(norm, exponent, matrix.dtype)
        old = self.old_basis(side, cut.cap)
        if old is not None and (found := warm_cut(matrix, norm, old, threshold)):
            basis, factor, error = found
        else:
            basis, factor, error, _, _ = trim(matrix, norm, threshold, cut.cap, SOLO, 0.0, True)
            if self.center.ndim > 4:  # `trim` gives a bound, and beside two modes this is cheap
                error = math.sqrt(sum_squares(matmul(basis, factor, matrix, -1.0, 1.0)))
        self.give(side, basis, factor, exponent)
        return ldexp(error, exponent)

    def old_basis(self, side: int, cap: int) -> Array | None:
        """For the rows of that side's unfolding, if a gate has acted on a bond at its cap."""
        if not (self.is_gated and self.taken and self.center.ndim > 4 and len(self.center) == 1):
            return None
        origin, core = self.taken[0], self.taken[1].core
        if origin == side or core.shape[2] != cap:
            return None
        core = core.swapaxes(0, 1) if origin == RIGHT else core
        return core.reshape(-1, cap).astype(self.center.dtype, copy=False)

    def widen(self, side: int, columns: Array) -> None:
        """Add orthonormal directions to the nearest core of that side, for a window of no mode."""
        old, (count, *ranks) = self.sides[side].pop(), self.center.shape
        self.sides[side].append(
            Basis(np.concatenate([old.core, columns.reshape(*old.core.shape[:2], -1)], axis=2))
        )
        ranks[side] = columns.shape[1]
        zeros = np.zeros((count, *ranks), self.center.dtype)
        self.center = np.concatenate([self.center, zeros], axis=1 + side)

    def multiply(self, values: Array, first: int, last: int) -> bool:
        """A matrix times the window's modes in ``range(first, last)``. False if it cannot be."""
        before = math.prod(self.center.shape[: 2 + first - self.start])
        block = self.center.reshape(before, len(values), -1)
        product = along_mode(values.astype(block.dtype, copy=False), block)
        self.center, self.is_gated = product.reshape(self.center.shape), True
        return True

    def insert(self, bond: int, vector: Array) -> None:
        """A new mode at that bond, in the state of a unit vector. The window keeps its modes."""
        if self.start < bond < self.stop:
            self.move(bond, bond)
        side, depth = (LEFT, bond) if bond <= self.start else (RIGHT, self.ndim - bond)
        bases = self.sides[side]
        eye = np.eye(bases[depth - 1].core.shape[2] if depth else 1, dtype=vector.dtype)
        cores = [eye[:, None] * vector[:, None], *(basis.core for basis in bases[depth:])]
        bases[depth:], self.ndim = map(Basis, cores), self.ndim + 1

    def contract(self, mode: int, weights: Array) -> None:
        """Sum a mode away. The window ends on the mode after it, or else on the last."""
        self.move(mode, mode + 1)
        count, left, size, right = self.center.shape
        rows = self.center.swapaxes(2, 3).reshape(-1, size)
        self.center = matmul(rows, weights[:, None]).reshape(count, left, right)
        self.ndim -= 1
        self.move(min(mode, self.ndim - 1), min(mode + 1, self.ndim))

    def move(self, start: int, stop: int, cut: Cut | None = None) -> float:
        """The `cut` is for the first bond that it leaves. Two modes always part by one."""
        error = 0.0
        (left, right), behind = self.sides, self.ndim - stop
        while len(left) < start or len(right) < behind:
            side = LEFT if len(left) < start else RIGHT
            if not (modes := self.ndim - len(left) - len(right)):
                self.take(1 - side)
            error += self.split(side, cut or (Cut() if modes > 1 else None))
            cut = None
        while len(left) > start:
            self.take(LEFT)
        while len(right) > behind:
            self.take(RIGHT)
        return error

    def first_bond(self, start: int, stop: int) -> int | None:
        """The bond that such a move would cut."""
        if self.start < start:
            return self.start + 1
        return self.stop - 1 if self.stop > stop else None
