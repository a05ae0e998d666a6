"""The sweeps of AMEn (Dolgov and Savostyanov, SIAM J. Sci. Comput. 36, 2014).

It departs from their ALS estimate of the residual. Each sweep carries the R factors of b − A x
along, as `norm` would. They give the true residual at its end, and in the next sweep the exact
directions to enrich with and the exact cost of each truncation.
"""

from __future__ import annotations

import bisect
from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..._contraction.cores.canonical import times_left
from ..._kernels.native import (
    deflate,
    extend_basis,
    gram,
    householder_r,
    inner,
    leading_rows,
    matmul,
    normalize,
    side_by_side,
    svd,
    tall_qr,
)
from ..._kernels.threads.team import SOLO
from ..shared.local import LocalSystem, half_product, norm_of
from ..shared.mode_operators import ModeOperator

# A bond gains up to this part of its rank per sweep, and at least this many directions. The
# residual often has only one or two. Random ones fill up, and the next sweep makes them useful.
GROWTH, LEAST_GROWTH = 1 / 3, 4
# A local solve need only bring its residual down this far: its interfaces will change anyway.
LOCAL_GAIN = 1e-2


class Interface(NamedTuple):
    """All on one side of a bond, seen through some rows: A x as (rows, R, r), b as (rows, s)."""

    product: Array
    rhs: Array


class Bond(NamedTuple):
    galerkin: Interface  # through x's own basis
    residual: Interface  # through a basis of both b and A x


class Sweeper:
    """Always sweeps from the left, and then mirrors everything."""

    def __init__(
        self,
        modes: list[ModeOperator],
        b: list[Array],
        x: list[Array],
        caps: list[int],
        rng: np.random.Generator,
    ) -> None:
        self.rng = rng
        self.modes, self.mirrored_modes = modes, [mode.mirrored() for mode in modes[::-1]]
        self.b, self.x, self.caps, self.is_mirrored = b, x, caps, False
        end = Interface(np.ones((1, 1, 1), b[0].dtype), np.ones((1, 1), b[0].dtype))
        self.bonds = [Bond(end, end)] * (len(x) + 1)
        self.added = 0  # directions, by the last sweep
        for k, core in enumerate(x[:-1]):
            self.advance(k, *tall_qr(self.x[k].reshape(-1, core.shape[2]), SOLO))
        self.residual = self.turn_round()

    def cores(self) -> list[Array]:
        return [core.T for core in self.x[::-1]] if self.is_mirrored else list(self.x)

    def extended(self, k: int, side: Interface, core: Array) -> Interface:
        """The interface through mode k, with (rows · n) rows."""
        rhs = times_left(side.rhs, self.b[k])
        return Interface(
            half_product(side.product, self.modes[k], core), rhs.reshape(-1, rhs.shape[2])
        )

    def advance(self, k: int, basis: Array, factor: Array) -> None:
        """Make `basis` core k, and move `factor` into the next."""
        rank, bond = basis.shape[1], self.bonds[k]
        self.x[k] = np.ascontiguousarray(basis).reshape(len(self.x[k]), -1, rank)
        self.x[k + 1] = times_left(factor, self.x[k + 1])
        product, rhs = self.extended(k, bond.galerkin, self.x[k])
        galerkin = Interface(inner(basis, product).reshape(rank, -1, rank), inner(basis, rhs))
        product, rhs = self.extended(k, bond.residual, self.x[k])
        both = side_by_side([product, rhs])
        both = np.ascontiguousarray(householder_r(both)) if len(both) > both.shape[1] else both
        product, rhs = both[:, : product.shape[1]], both[:, product.shape[1] :]
        residual = Interface(np.ascontiguousarray(product).reshape(len(both), -1, rank), rhs)
        self.bonds[k + 1] = Bond(galerkin, residual)

    def turn_round(self) -> float:
        """Returns the norm of the residual."""
        product, rhs = self.extended(len(self.x) - 1, self.bonds[-2].residual, self.x[-1])
        self.modes, self.mirrored_modes = self.mirrored_modes, self.modes
        self.b, self.x = (
            [np.ascontiguousarray(c.T) for c in cores[::-1]] for cores in (self.b, self.x)
        )
        self.bonds, self.caps = self.bonds[::-1], self.caps[::-1]
        self.is_mirrored = not self.is_mirrored
        return norm_of(rhs - product)

    def truncated(self, k: int, core: Array, tolerance: float) -> tuple[Array, Array]:
        """The fewest singular directions whose rest moves the residual by at most `tolerance`."""
        matrix = core.reshape(-1, core.shape[2])
        vectors = np.ascontiguousarray(svd(matrix.T)[1].conj())
        factor = inner(vectors, matrix)
        stretch = LocalSystem(
            self.bonds[k].residual.product, self.modes[k], self.bonds[k + 1].residual.product
        )

        def is_enough(rank: int) -> bool:
            rest = matmul(vectors[:, rank:], factor[rank:])
            return norm_of(stretch.times(rest.reshape(core.shape))) <= tolerance

        # Mostly little or nothing can be cut, so the search starts from the top.
        high, step = min(len(factor), self.caps[k + 1]), 1
        while high > step and is_enough(high - step):
            high, step = high - step, 3 * step
        rank = bisect.bisect_left(range(high), True, max(high - step, 0) + 1, key=is_enough)
        return np.ascontiguousarray(vectors[:, :rank]), factor[:rank]

    def enrichment(self, k: int, basis: Array, factor: Array, tolerance: float) -> Array | None:
        """What `basis` lacks of the residual, beyond `tolerance`, and some spare directions."""
        rank, right = basis.shape[1], self.bonds[k + 1].residual
        most = min(max(LEAST_GROWTH, int(GROWTH * rank)), min(len(basis), self.caps[k + 1]) - rank)
        if most < 1:
            return None
        core = matmul(basis, factor).reshape(self.x[k].shape)
        product, rhs = self.extended(k, self.bonds[k].galerkin, core)
        residual = matmul(rhs, right.rhs.T)
        matmul(product, right.product.reshape(len(right.product), -1).T, residual, -1.0, 1.0)
        deflate(basis, residual, SOLO)
        if norm_of(residual) <= tolerance:
            return None
        threshold = (tolerance * 2.0 ** -normalize(residual)) ** 2
        rows = leading_rows(gram(residual), True, threshold, most)[0]
        missing = max(min(LEAST_GROWTH, most) - rows.shape[1], 0)
        spare = self.rng.standard_normal((len(basis), missing))
        new = side_by_side([matmul(residual, rows.conj()), spare.astype(basis.dtype)])
        return extend_basis(basis, new, SOLO)

    def sweep(self, tolerance: float, enrich: bool = True) -> None:
        """`tolerance` is what each core may add to the residual."""
        self.added = 0
        for k, mode in enumerate(self.modes):
            left, right = self.bonds[k].galerkin, self.bonds[k + 1].galerkin
            target = matmul(
                times_left(left.rhs, self.b[k]).reshape(-1, right.rhs.shape[1]), right.rhs.T
            )
            system = LocalSystem(left.product, mode, right.product)
            self.x[k] = system.solve(
                target.reshape(self.x[k].shape), self.x[k], tolerance, LOCAL_GAIN
            )
            if k == len(self.x) - 1:
                break
            basis, factor = self.truncated(k, self.x[k], tolerance)
            extra = self.enrichment(k, basis, factor, tolerance) if enrich else None
            if extra is not None:
                zeros = np.zeros((extra.shape[1], factor.shape[1]), factor.dtype)
                basis, factor = side_by_side([basis, extra]), np.concatenate([factor, zeros])
                self.added += extra.shape[1]
            self.advance(k, basis, factor)
        self.residual = self.turn_round()
