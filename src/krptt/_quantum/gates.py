"""Checked gates, and the order to take them in."""

from __future__ import annotations

import bisect
import math
from typing import NamedTuple

import numpy as np

from .._api import KroneckerOperator, Operator, TTOperator
from .._base.precision import round_off
from .._base.types import Array
from .._linalg import inner, normalize, svd, with_gaps

# The sweep turns round if the next gate ahead is this many times further than one behind.
DETOUR = 4
# A gate is unitary if its columns are orthonormal to within this many round-offs for each row.
UNITARY = 4


class Matrix(NamedTuple):
    """exp(`log_norm`) · 2**`exponent` · `values`, which amplify no vector; lower modes first."""

    values: Array
    log_norm: float
    exponent: int
    is_unitary: bool

    @staticmethod
    def of(matrix: Array, sizes: tuple[int, ...], order: tuple[int, ...]) -> Matrix:
        """`order` sorts its modes."""
        axes = *order, *(len(order) + j for j in order)
        values = matrix.reshape(sizes * 2).transpose(axes).reshape(matrix.shape).copy()
        defect = np.abs(inner(values, values) - np.eye(len(values))).max()
        if defect <= UNITARY * len(values) * round_off(values.dtype):
            return Matrix(values, 0.0, 0, True)
        if not values.any():
            return Matrix(values, -math.inf, 0, False)
        exponent, norm = normalize(values), float(svd(values)[0][0])
        # A power of two near the norm would be exact, but would loosen the bound gate by gate.
        return Matrix(values / norm, math.log(norm), exponent, False)


class Gate(NamedTuple):
    matrix: Matrix
    first: int
    last: int
    modes: tuple[int, ...]
    parity: tuple[Array | None, ...] = ()  # from the first mode to the last, if it passes fermions

    def operator(self, sizes: tuple[int, ...]) -> Operator:
        """On all modes from the first to the last, of these sizes."""
        if self.parity:
            term = {tuple(k - self.first for k in self.modes): self.matrix.values}
            return KroneckerOperator([term], shape=sizes, parity=self.parity)
        return self.as_products(sizes) if len(self.modes) == 2 else self.as_cores(sizes)

    def as_cores(self, sizes: tuple[int, ...]) -> TTOperator:
        places = [k - self.first for k in self.modes]
        own = TTOperator.from_dense(self.matrix.values, [sizes[j] for j in places])
        return TTOperator(with_gaps(own.cores, places, sizes))

    def as_products(self, sizes: tuple[int, ...]) -> KroneckerOperator:
        """The modes in between then cost nothing."""
        n, m = sizes[0], sizes[-1]
        flat = self.matrix.values.reshape(n, m, n, m).swapaxes(1, 2).reshape(n * n, m * m)
        values, here = svd(flat)
        here = here[:, : max(1, np.count_nonzero(values > round_off(flat.dtype) * values[0]))]
        pairs = zip(here.T.reshape(-1, n, n), inner(here, flat).reshape(-1, m, m), strict=True)
        return KroneckerOperator([{0: a, len(sizes) - 1: b} for a, b in pairs], shape=sizes)


def _next(ready: list[tuple[int, int]], here: int, way: int) -> int:
    """The index of the nearest gate that way. Half a mode behind is still inside the window."""
    return bisect.bisect_left(ready, (here - 1,) if way > 0 else (here + 2,)) - (way < 0)


def in_sweeping_order(gates: list[Gate], by_range: bool = False) -> list[Gate]:
    """As a lift goes: on to the next gate that waits for no other, and back when none is near.

    A gate waits for the earlier gates on its modes, or `by_range` also on the modes between them.
    """
    latest, waits = dict[int, int](), [0] * len(gates)
    followers: list[list[int]] = [[] for _ in gates]
    for j, gate in enumerate(gates):
        modes = range(gate.first, gate.last + 1) if by_range else gate.modes
        for before in {latest[k] for k in modes if k in latest}:
            followers[before].append(j)
            waits[j] += 1
        latest |= dict.fromkeys(modes, j)
    places = [gate.first + gate.last for gate in gates]  # in half modes
    ready = sorted((places[j], j) for j in range(len(gates)) if not waits[j])
    ordered, here, way = [], 0, 1
    while ready:
        index = _next(ready, here, way)
        back = _next(ready, here, -way)
        gaps = [abs(ready[i][0] - here) if 0 <= i < len(ready) else math.inf for i in (index, back)]
        if gaps[0] > DETOUR * max(gaps[1], 1):
            index, way = back, -way
        place, j = ready.pop(index)
        here = max(here, place) if way > 0 else min(here, place)
        ordered.append(gates[j])
        for after in followers[j]:
            waits[after] -= 1
            if not waits[after]:
                bisect.insort(ready, (places[after], after))
    return ordered
