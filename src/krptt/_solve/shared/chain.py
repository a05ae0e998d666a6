"""A train in mixed canonical form, and the operator as each of its cores sees it.

Every solver that works core by core sweeps such a chain from the left, and then mirrors it.
"""

from __future__ import annotations

import copy
import math
from typing import Self

import numpy as np

from ..._base.causes import LANES
from ..._base.types import Array
from ..._contraction.cores.canonical import times_left, times_right
from ..._kernels.native import (
    deflate,
    extend_basis,
    gram,
    inner,
    leading_rows,
    matmul,
    normalize,
    side_by_side,
    tall_qr,
)
from ..._kernels.threads.team import SOLO
from .local import LocalSystem, half_product, norm_of
from .mode_operators import ModeOperator


class Chain:
    """The cores before the one being solved for are orthonormal from the left, the others from
    the right. `galerkin` has the interface of A through those bases at each bond."""

    def __init__(
        self, modes: list[ModeOperator], x: list[Array], caps: list[int], rng: np.random.Generator
    ) -> None:
        self.modes, self.mirrored_modes = modes, [mode.mirrored() for mode in modes[::-1]]
        self.x, self.caps, self.rng, self.is_mirrored = x, caps, rng, False
        self.galerkin = [np.ones((1, 1, 1), x[0].dtype)] * (len(x) + 1)

    def copy(self) -> Self:
        """One that can go its own way. No array is ever changed in place."""
        other = copy.copy(self)
        vars(other).update({k: list(v) for k, v in vars(self).items() if isinstance(v, list)})
        return other

    def cores(self) -> list[Array]:
        return [core.T for core in self.x[::-1]] if self.is_mirrored else list(self.x)

    def system(self, k: int) -> LocalSystem:
        return LocalSystem(self.galerkin[k], self.modes[k], self.galerkin[k + 1])

    def half(self, k: int, basis: Array) -> Array:
        """A times these columns of core k, with the bond on the right still free."""
        left = self.galerkin[k]
        return half_product(left, self.modes[k], basis.reshape(len(left), -1, basis.shape[1]))

    def advance(self, k: int, basis: Array, half: Array) -> None:
        """Make `basis` core k."""
        rank = basis.shape[1]
        self.x[k] = np.ascontiguousarray(basis).reshape(len(self.galerkin[k]), -1, rank)
        self.galerkin[k + 1] = np.ascontiguousarray(inner(basis, half)).reshape(rank, -1, rank)

    def turn_round(self) -> None:
        self.modes, self.mirrored_modes = self.mirrored_modes, self.modes
        self.x = [np.ascontiguousarray(core.T) for core in self.x[::-1]]
        self.galerkin, self.caps = self.galerkin[::-1], self.caps[::-1]
        self.is_mirrored = not self.is_mirrored

    def expansion(
        self, k: int, basis: Array, residual: Array, tolerance: float, most: int, least: int
    ) -> tuple[Array, float]:
        """Directions for the bond after core k, and the part of the `residual` that they leave.

        The residual is a sketch, with `basis` projected out. Its leading directions are taken
        until `tolerance` is left, and random ones fill up to `least`.
        """
        room = min(len(basis), self.caps[k + 1]) - basis.shape[1]
        most, left, parts = min(most, room), norm_of(residual), [basis[:, :0]]
        if most > 0 and left > tolerance:
            unit = 2.0 ** normalize(residual)
            rows, tails, _ = leading_rows(gram(residual), True, (tolerance / unit) ** 2, most)
            parts, left = [matmul(residual, rows.conj())], math.sqrt(tails[-1]) * unit
        if (missing := min(least, room) - parts[0].shape[1]) > 0:
            parts.append(self.rng.standard_normal((len(basis), missing)).astype(basis.dtype))
        new = side_by_side(parts)
        return (extend_basis(basis, new, SOLO) if new.size else new), left


class SketchedChain(Chain):
    """It also knows a sketch of what A leads out of the bases at each bond: `outside`.

    A bond needs new directions for the part of A x that is outside on both sides, as in
    controlled bond expansion (Gleis, Li and von Delft, Phys. Rev. Lett. 130, 2023). The sketch
    follows every index of A's bonds, so it sees couplings at any distance.
    """

    def __init__(
        self, modes: list[ModeOperator], x: list[Array], caps: list[int], rng: np.random.Generator
    ) -> None:
        """The last core of x may have several columns. They become the `center`, in the first."""
        super().__init__(modes, list(x), caps, rng)
        self.outside = [self.galerkin[0][:0]] * (len(x) + 1)
        self.exponent = 0
        for k in range(len(x) - 1):
            basis, factor = tall_qr(self.x[k].reshape(-1, x[k].shape[2]), SOLO)
            self.exponent += normalize(factor)
            self.x[k + 1] = times_left(factor, x[k + 1])
            self.advance(k, basis, self.half(k, basis))
        self.center = np.moveaxis(self.x[-1], 2, 0)[..., None]  # (vectors, r, n, r')
        self.turn_round()

    def vector(self, j: int = 0) -> list[Array]:
        """The cores of one vector, between sweeps."""
        self.x[0] = self.center[j]
        return self.cores()

    def turn_round(self) -> None:
        super().turn_round()
        self.outside, self.center = self.outside[::-1], self.center.swapaxes(1, 3).copy()

    def noise(self, rows: int, columns: int, like: Array) -> Array:
        """Independent entries, whose squares add up to 1 in each row."""
        values = self.rng.random((rows, columns), like.real.dtype) - np.float32(0.5)
        values *= math.sqrt(12 / columns)
        return np.asarray(values, like.dtype)

    def advance(self, k: int, basis: Array, half: Array) -> None:
        super().advance(k, basis, half)
        rank, behind = basis.shape[1], self.outside[k]
        width = LANES * math.ceil((rank / 3 + min(self.modes[k].ranks[1], 4 * LANES)) / LANES)
        leaving = self.noise(len(basis), width, basis)
        deflate(basis, leaving, SOLO)
        sketch = np.ascontiguousarray(inner(leaving, half))
        if len(behind):
            passed = half_product(behind, self.modes[k], self.x[k])
            matmul(self.noise(len(passed), width, basis).T, passed, sketch, 1.0, 1.0)
        self.outside[k + 1] = sketch.reshape(width, -1, rank)

    def move_on(
        self, k: int, basis: Array, factor: Array, tolerance: float, least: int
    ) -> tuple[Array, float]:
        """Make the expanded `basis` core k, where the center was `basis` times `factor`.

        Returns the factor as (vectors, r, r') on the new basis, and the norm that A x has outside.
        """
        (count, *_), rank, ahead = self.center.shape, basis.shape[1], self.outside[k + 1]
        factors = np.ascontiguousarray(factor.reshape(rank, count, -1).swapaxes(0, 1))
        half = self.half(k, basis)
        seen = np.concatenate([times_right(ahead, one.T) for one in factors])
        residual = matmul(half, seen.reshape(len(seen), -1).T)
        deflate(basis, residual, SOLO)
        extra, left = self.expansion(k, basis, residual, tolerance, len(seen), least)
        if added := extra.shape[1]:
            parts = half.reshape(-1, rank), self.half(k, extra).reshape(-1, added)
            basis, half = (
                side_by_side([basis, extra]),
                side_by_side([*parts]).reshape(len(half), -1),
            )
            factors = np.concatenate(
                [factors, np.zeros((count, added, factors.shape[2]), half.dtype)], 1
            )
        self.advance(k, basis, half)
        return factors, left
