"""TT-SVD (Oseledets 2011), from both ends inwards.

The bond of lower rank is cut first. The array then shrinks soonest, and the widest bonds come
last, when it is known how much of the tolerance is left for them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.precision import round_off
from ..._base.types import Array, DType
from ..._base.validate import BLAS_MAX, rank_caps
from ..._kernels.native import Budget, dominant_basis, inner, matmul, normalize, sum_squares
from ..._kernels.threads.team import SOLO
from ..scaling import absorb, ldexp


class Decomposition(NamedTuple):
    cores: list[Array]
    error: float  # relative
    norm: float
    bond_errors: tuple[float, ...] = ()


class Cuts:
    """The bonds of an array of norm `norm` · 2**`exponent`, and the tolerance left for them."""

    def __init__(
        self,
        norm: float,
        exponent: int,
        dtype: DType,
        shape: Sequence[int],
        rtol: float,
        atol: float,
        caps: list[int] | None,
    ) -> None:
        self.norm, self.exponent, self.shape = norm, exponent, list(shape)
        self.caps, self.floor = caps or rank_caps(None, len(shape)), round_off(dtype, len(shape))
        self.tolerance = min(max(min(rtol, 1e100) * norm, ldexp(atol, -exponent)), 1e100)
        self.ranks = [1, *[BLAS_MAX] * (len(shape) - 1), 1]
        self.errors, self.spent = [0.0] * (len(shape) - 1), 0.0
        self.start, self.stop = 0, len(shape)  # the modes between which no bond is cut yet

    @staticmethod
    def of(
        values: Array, shape: Sequence[int], rtol: float, atol: float, caps: list[int] | None
    ) -> Cuts:
        """It scales `values` in place."""
        exponent = normalize(values)
        return Cuts(math.sqrt(sum_squares(values)), exponent, values.dtype, shape, rtol, atol, caps)

    def allowed(self, backward: bool) -> tuple[float, float]:
        """The threshold and the limit of the next bond from that end."""
        way, bonds = -1 if backward else 1, slice(self.start, self.stop + 1)
        budget = Budget(
            self.tolerance,
            self.tolerance / math.sqrt(len(self.errors)),
            self.ranks[bonds][::way],
            self.shape[self.start : self.stop][::way],
            self.caps[bonds][::way],
            highest=max(self.ranks[self.start], self.ranks[self.stop]),
            spent=self.spent,
        )
        return budget.allowed(self.floor * self.norm, self.floor * self.norm)

    def basis(self, unfolding: Array, backward: bool = False) -> Array:
        """Cut the next bond, whose index the rows of `unfolding` are to give."""
        bond = self.stop - 1 if backward else self.start + 1
        (threshold, limit), cap = self.allowed(backward), self.caps[bond]
        basis, error = dominant_basis(unfolding, self.norm, threshold, cap, SOLO, True, limit)
        self.errors[bond - 1], self.ranks[bond], self.threshold = error, basis.shape[1], threshold
        self.spent = math.hypot(self.spent, min(error, limit))
        self.start, self.stop = (self.start, bond) if backward else (bond, self.stop)
        return np.ascontiguousarray(basis)

    def split(self, unfolding: Array, backward: bool = False) -> tuple[Array, Array]:
        """That basis, and the unfolding in it, in the same memory order."""
        basis = self.basis(unfolding, backward)
        if np.array_equal(basis, np.eye(basis.shape[1])):
            return basis, unfolding
        rest = matmul(unfolding.T, basis.conj()).T if backward else inner(basis, unfolding)
        # Over a million like columns, round-off can feign a direction. The rows are now graded, so
        # a second look has only their own round-off.
        last = sum_squares(rest[-1:])
        if self.threshold**2 < last < rest.shape[1] * (self.floor * self.norm) ** 2:
            bond = self.stop if backward else self.start
            room = math.sqrt(max(self.threshold**2 - self.errors[bond - 1] ** 2, 0.0))
            room = max(room, self.floor * self.norm)
            again, more = dominant_basis(rest, self.norm, room, len(rest), SOLO)
            self.errors[bond - 1] = math.hypot(self.errors[bond - 1], more)
            self.ranks[bond] = again.shape[1]
            return matmul(basis, again), inner(again, rest)
        return basis, rest

    def finish(self, cores: list[Array], center: int) -> Decomposition:
        absorb(cores, self.exponent, center)
        errors = tuple(error / (self.norm or 1) for error in self.errors)
        error = max(math.hypot(*errors), self.floor) if self.norm and errors else 0.0
        return Decomposition(cores, error, ldexp(self.norm, self.exponent), errors)


def decompose(
    values: Array,
    shape: Sequence[int],
    rtol: float = 0.0,
    atol: float = 0.0,
    caps: list[int] | None = None,
) -> Decomposition:
    """Of entries in C order, which it may overwrite."""
    return split_modes(values, [], Cuts.of(values, shape, rtol, atol, caps))


def split_modes(
    rest: Array, before: list[Array], cuts: Cuts, last: Sequence[Array] = ()
) -> Decomposition:
    """Go on from the first cores and, from the end inwards, the `last`. They have left `rest`."""
    after = list(last)
    while cuts.stop - cuts.start > 1:
        left = cuts.ranks[cuts.start], cuts.shape[cuts.start]
        right = cuts.shape[cuts.stop - 1], cuts.ranks[cuts.stop]
        if math.prod(left) <= math.prod(right):
            basis, rest = cuts.split(rest.reshape(math.prod(left), -1))
            before.append(basis.reshape(*left, -1))
        else:
            basis, rest = cuts.split(rest.reshape(-1, math.prod(right)).T, backward=True)
            after.append(np.ascontiguousarray(basis.T).reshape(-1, *right))
            rest = rest.T
    center = np.ascontiguousarray(rest).reshape(cuts.ranks[cuts.start], -1, cuts.ranks[cuts.stop])
    return cuts.finish([*before, center, *reversed(after)], cuts.start)
