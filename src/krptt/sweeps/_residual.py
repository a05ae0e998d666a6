"""`ProjectedResidual`."""

from __future__ import annotations

import bisect
from typing import TYPE_CHECKING

import numpy as np

from .._base import validate
from .._base.public import Public
from .._base.types import Array, Caps, DType, Integer, Seed
from .._contraction.cores.canonical import times_right
from .._contraction.cores.window import LEFT, RIGHT, Basis
from .._kernels.native import (
    deflate,
    householder_r,
    in_units,
    inner,
    matmul,
    normalize,
    side_by_side,
    unfold,
)
from .._kernels.threads.team import SOLO
from .._linalg import norm, svd
from ._environments import Environment, Environments
from ._expansion import GROWTH, new_directions, side_to_widen
from ._projected import ProjectedOperator, ProjectedTrain
from ._train import checked_cap
from ._undo import around_the_window

if TYPE_CHECKING:
    from ._local import LocalOperator

# A residual often has only one or two directions. Random ones fill up to this many, and the next
# sweep makes them useful.
LEAST_DIRECTIONS = 4

Both = tuple[Environment, Environment]  # of A psi and of b, through the same orthonormal rows


class ProjectedResidual(metaclass=Public):
    """The exact residual b − A psi of a linear system, at the cost of a local operation.

    Its environments are the R factors of the residual's own orthogonalisation, so they cost
    n (R r)³ per mode. A train with charges drops them.

    Parameters
    ----------
    H : ProjectedOperator
    b : ProjectedTrain
        On the same train.
    rng : int, numpy.random.Generator or None
        For `expand`.

    Examples
    --------
    >>> import krptt
    >>> from krptt import sweeps
    >>> x = krptt.TensorTrain.ones([2] * 4)
    >>> psi = sweeps.CanonicalTrain(x)
    >>> H = sweeps.ProjectedOperator(krptt.TTOperator.eye(x.shape), psi)
    >>> round(sweeps.ProjectedResidual(H, sweeps.ProjectedTrain(3 * x, psi)).norm(), 9)
    8.0
    """

    def __init__(self, H: ProjectedOperator, b: ProjectedTrain, *, rng: Seed = None) -> None:
        if not (isinstance(H, ProjectedOperator) and isinstance(b, ProjectedTrain)):
            kinds = f"{type(H).__name__} and {type(b).__name__}"
            raise TypeError(
                f"H and b must be a ProjectedOperator and a ProjectedTrain, got {kinds}"
            )
        if H.psi is not b.psi:
            raise ValueError("H and b must be projected on the same CanonicalTrain")
        self.H, self.b, self.psi, self._rng = H, b, H.psi, validate.generator(rng)
        self._environments = Environments[Both]()
        self._dtype: DType | None = None
        self._prepare()

    def _prepare(self) -> None:
        """All three must be complex if one is."""
        self.psi._require_one("ProjectedResidual")
        for part in self.H, self.b:
            self.psi._require_modes(part._modes_token, "ProjectedResidual")
        self.psi._drop_charges()
        if self.psi.dtype is self._dtype:
            return
        is_complex = "c" in (self.H._prepare().kind, self.b._prepare().kind)
        self.psi._window.convert(np.promote_types(self.psi.dtype, "F" if is_complex else "f"))
        self.H._prepare(), self.b._prepare()
        self._dtype = self.psi.dtype

    def _extended(self, side: int, before: Both, k: int, basis: Basis) -> Both:
        (of_A, of_b), (_, size, rank) = before, basis.core.shape
        product = self.H._mode(side, k, size).after(of_A.values, basis.core)
        rhs = self.b._pushed(side, k, size, of_b.values.astype(self.b._prepare(), copy=False))
        both = side_by_side([product, rhs.astype(product.dtype, copy=False)])
        both = householder_r(both) if len(both) > both.shape[1] else both
        product, rhs = both[:, : product.shape[1]].copy(), both[:, product.shape[1] :].copy()
        return (
            Environment.of(
                product.reshape(len(both), -1, rank), of_A.exponent + normalize(product)
            ),
            Environment.of(rhs, of_b.exponent + normalize(rhs)),
        )

    def _exact(self, side: int) -> Both:
        end = self.H._end, self.b._end(side)
        return self._environments.of(self.psi._window, side, 0, end, self._extended)

    def _operator(self) -> LocalOperator:
        """A from the window, in orthonormal coordinates of the joint range of A psi and b."""
        self._prepare()
        return self.H._between(self._exact(LEFT)[0], self._exact(RIGHT)[0])

    def _residual(self, A: LocalOperator) -> Array:
        ends, wide = (self._exact(side)[1] for side in (LEFT, RIGHT)), self.b._prepare()
        ends = (Environment.of(end.values.astype(wide, copy=False), end.exponent) for end in ends)
        return np.asarray(self.b._like_local(*self.b._between(*ends)) - A.matvec(self.psi.local))

    def norm(self) -> float:
        """‖b − A psi‖, in the units of ``psi.local``."""
        return norm(self._residual(self._operator()))

    def cut(
        self,
        bond: Integer,
        *,
        change: float = 0.0,
        total: float = 0.0,
        max_rank: Caps | None = None,
    ) -> None:
        """Move the window from one mode to a bond beside it, and truncate by the residual.

        It drops as many singular directions as change the residual by at most `change`; or, if
        `total` is given, as leave its norm within that.
        """
        psi, index = self.psi, validate.integer(bond, "bond", 0)
        if len(psi.window) != 1 or index not in (psi.window.start, psi.window.stop):
            raise ValueError(
                f"bond must lie beside a window of one mode, got {index}, {psi.window}"
            )
        allowed = validate.tolerance(total, "total") or validate.tolerance(change, "change")
        A, side = self._operator(), LEFT if index == psi.window.stop else RIGHT
        residual = self._residual(A) if total else 0
        matrix, _, exponent = unfold(psi._window.center, side)
        vectors = svd(matrix)[1]
        factor = in_units(inner(vectors, matrix), exponent)

        def is_enough(rank: int) -> bool:
            dropped = matmul(vectors[:, rank:], factor[rank:])
            dropped = dropped.reshape(psi.local_shape[::-1]).T if side == RIGHT else dropped
            image = A._product(dropped)
            return norm(image + residual if total else image) <= allowed

        # Mostly little or nothing can be cut, so the search starts from the top.
        high, step = min(len(factor), checked_cap(max_rank, index, psi.ndim)), 1
        while high > step and is_enough(high - step):
            high, step = high - step, 3 * step
        rank = bisect.bisect_left(range(high), True, max(high - step, 0) + 1, key=is_enough)
        with around_the_window(psi):
            psi._window.give(side, vectors[:, :rank], factor[:rank], 0)

    def expand(self, *, atol: float = 0.0, max_rank: Caps | None = None) -> None:
        """As `BondExpansion.expand`, by the leading directions of the residual: AMEn's step."""
        self._prepare()
        H, b, psi, side = self.H, self.b, self.psi, side_to_widen(self.psi)
        bases, tolerance = psi._window.sides[side], validate.tolerance(atol, "atol")
        core, k = bases[-1].core, len(bases) - 1
        room = min(checked_cap(max_rank, psi.window.start, psi.ndim), core[..., 0].size)
        if (room := room - core.shape[2]) <= 0:
            return
        near = H._environment(side, 1)
        b_near = b._environment(side, 1)
        far, b_far = self._exact(1 - side)
        factor = psi._window.center[0]
        solved = times_right(core, factor.T if side == RIGHT else factor)
        product = H._mode(side, k, core.shape[1]).after(near.values, solved)
        product = matmul(product, far.values.reshape(len(far.values), -1).T)
        pushed = b._pushed(side, k, core.shape[1], b_near.values)
        rhs = np.ascontiguousarray(matmul(pushed, b_far.values.T.astype(pushed.dtype)))
        residual = b._like_local(rhs, b_near.exponent + b_far.exponent + b._sources[LEFT].exponent)
        residual -= in_units(product, near.exponent + far.exponent + H._exponent, "A @ psi")
        deflate(bases[-1].matrix, residual, SOLO)
        if norm(residual) > tolerance:
            most = min(max(LEAST_DIRECTIONS, int(GROWTH * core.shape[2])), room)
            counts = LEAST_DIRECTIONS, most
            new = new_directions(bases[-1].matrix, residual, tolerance, counts, self._rng)[0]
            with around_the_window(psi):
                psi._window.widen(side, new)
