"""The sweeps of AMEn (Dolgov and Savostyanov, SIAM J. Sci. Comput. 36, 2014).

It departs from their ALS estimate of the residual. Each sweep carries the R factors of b − A x
along, as `norm` would. They give the true residual at its end, and in the next sweep the exact
directions to enrich with and the exact cost of each truncation.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.causes import LANES
from ..._base.types import Array
from ..._contraction.cores.canonical import times_left
from ..._kernels.native import (
    deflate,
    householder_r,
    inner,
    matmul,
    side_by_side,
    svd,
)
from ..._kernels.threads.team import SOLO
from ..shared.chain import Chain
from ..shared.local import LocalSystem, half_product, norm_of
from ..shared.mode_operators import ModeOperator

# A bond gains up to this part of its rank per sweep. The residual often has only one or two
# directions. Random ones fill up to half a vector, and the next sweep makes them useful.
GROWTH = 1 / 3
# A local solve need only bring its residual down this far: its interfaces will change anyway.
LOCAL_GAIN = 1e-2


class Interface(NamedTuple):
    """All on one side of a bond, seen through some rows: A x as (rows, R, r), b as (rows, s)."""

    product: Array
    rhs: Array


class Sweeper(Chain):
    """At each bond, `targets` has b through x's basis, and `exact` both through a basis of both."""

    def __init__(
        self,
        modes: list[ModeOperator],
        b: list[Array],
        x: list[Array],
        caps: list[int],
        rng: np.random.Generator,
    ) -> None:
        """x is orthonormal from the left."""
        super().__init__(modes, x, caps, rng)
        self.b, self.targets = b, [self.galerkin[0][0]] * (len(x) + 1)
        self.exact = [Interface(self.galerkin[0], self.targets[0])] * (len(x) + 1)
        for k, core in enumerate(x[:-1]):
            self.fix_core(k, core.reshape(-1, core.shape[2]))
        self.turn_round()

    def rhs(self, k: int, left: Array) -> Array:
        return times_left(left, self.b[k]).reshape(-1, self.b[k].shape[2])

    def extended(self, k: int) -> Interface:
        """The exact interface through core k, with (rows · n) rows."""
        left = self.exact[k]
        return Interface(
            half_product(left.product, self.modes[k], self.x[k]), self.rhs(k, left.rhs)
        )

    def fix_core(
        self, k: int, basis: Array, factor: Array | None = None, solves: bool = True
    ) -> None:
        """Make `basis` core k, and move `factor` into the next. `solves` keeps what solves need."""
        if solves:
            self.advance(k, basis, self.half(k, basis))
            self.targets[k + 1] = inner(basis, self.rhs(k, self.targets[k]))
        self.x[k] = np.ascontiguousarray(basis).reshape(len(self.x[k]), -1, basis.shape[1])
        if factor is not None:
            self.x[k + 1] = times_left(factor, self.x[k + 1])
        product, rhs = self.extended(k)
        both = side_by_side([product, rhs])
        both = np.ascontiguousarray(householder_r(both)) if len(both) > both.shape[1] else both
        product, rhs = both[:, : product.shape[1]], both[:, product.shape[1] :]
        product = np.ascontiguousarray(product).reshape(len(both), -1, basis.shape[1])
        self.exact[k + 1] = Interface(product, rhs)

    def turn_round(self) -> None:
        product, rhs = self.extended(len(self.x) - 1)
        self.residual = norm_of(rhs - product)
        super().turn_round()
        self.b = [np.ascontiguousarray(core.T) for core in self.b[::-1]]
        self.targets, self.exact = self.targets[::-1], self.exact[::-1]

    def stretch(self, k: int) -> LocalSystem:
        """From core k to A x, in orthonormal coordinates."""
        return LocalSystem(self.exact[k].product, self.modes[k], self.exact[k + 1].product)

    def truncated(self, k: int, may_drop: Callable[[Array], bool]) -> tuple[Array, Array]:
        """The fewest singular directions of core k whose rest it `may_drop`."""
        core = self.x[k]
        matrix = core.reshape(-1, core.shape[2])
        vectors = np.ascontiguousarray(svd(matrix.T)[1].conj())
        factor = inner(vectors, matrix)

        def is_enough(rank: int) -> bool:
            return may_drop(matmul(vectors[:, rank:], factor[rank:]).reshape(core.shape))

        # Mostly little or nothing can be cut, so the search starts from the top.
        high, step = min(len(factor), self.caps[k + 1]), 1
        while high > step and is_enough(high - step):
            high, step = high - step, 3 * step
        rank = bisect.bisect_left(range(high), True, max(high - step, 0) + 1, key=is_enough)
        return np.ascontiguousarray(vectors[:, :rank]), factor[:rank]

    def enriched(
        self, k: int, basis: Array, factor: Array, tolerance: float
    ) -> tuple[Array, Array]:
        """With what `basis` lacks of the residual, beyond `tolerance`, and spare directions."""
        rank, right = basis.shape[1], self.exact[k + 1]
        if rank >= min(len(basis), self.caps[k + 1]):
            return basis, factor
        residual = matmul(self.rhs(k, self.targets[k]), right.rhs.T)
        product = self.half(k, matmul(basis, factor))
        matmul(product, right.product.reshape(len(right.product), -1).T, residual, -1.0, 1.0)
        deflate(basis, residual, SOLO)
        if norm_of(residual) <= tolerance:
            return basis, factor
        most = max(LANES // 2, int(GROWTH * rank))
        extra = self.expansion(k, basis, residual, tolerance, most, LANES // 2)[0]
        zeros = np.zeros((extra.shape[1], factor.shape[1]), factor.dtype)
        return side_by_side([basis, extra]), np.concatenate([factor, zeros])

    def solve_core(self, k: int, tolerance: float) -> None:
        target = matmul(self.rhs(k, self.targets[k]), self.targets[k + 1].T)
        self.x[k] = self.system(k).solve(
            target.reshape(self.x[k].shape), self.x[k], tolerance, LOCAL_GAIN
        )
        if k < len(self.x) - 1:
            stretch = self.stretch(k)
            parts = self.truncated(k, lambda rest: norm_of(stretch.times(rest)) <= tolerance)
            self.fix_core(k, *self.enriched(k, *parts, tolerance))

    def sweep(self, tolerance: float) -> None:
        """`tolerance` is what each core may add to the residual."""
        for k in range(len(self.x)):
            self.solve_core(k, tolerance)
        self.turn_round()

    def trim_core(self, k: int, limit: float, share: float) -> None:
        stretch, rhs = self.stretch(k), self.rhs(k, self.exact[k].rhs)
        residual = stretch.times(self.x[k])
        residual -= matmul(rhs, self.exact[k + 1].rhs.T).reshape(residual.shape)
        allowed = math.sqrt((1 - share) * norm_of(residual) ** 2 + share * limit**2)
        parts = self.truncated(k, lambda rest: norm_of(residual - stretch.times(rest)) <= allowed)
        self.fix_core(k, *parts, solves=False)

    def trim(self, limit: float) -> None:
        """A last pass that only truncates, until the residual is `limit`. Wide bonds get most."""
        ranks = np.array([len(core) for core in self.x[1:]], float)
        weights = (ranks / ranks.max(initial=1)) ** 4
        for k, share in enumerate(weights / weights[::-1].cumsum()[::-1]):
            self.trim_core(k, limit, share)
        self.turn_round()
