"""`ProjectedResidual`."""

from __future__ import annotations

import bisect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._base import validate
from .._base.public import Public
from .._base.types import Array, Caps, Integer, Seed
from .._contraction.cores.canonical import times_right
from .._contraction.cores.window import LEFT, RIGHT, Basis, Window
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
from ._dense.environments import DenseOperatorEnvironments, DenseTrainEnvironments, Environment
from ._dense.expansion import new_directions
from ._projected import ProjectedOperator, ProjectedTrain
from ._shared.cache import EnvironmentCache
from ._shared.noise import GROWTH
from ._state import without
from ._train import checked_cap

if TYPE_CHECKING:
    from ._shared.local import LocalOperator

# A residual often has only one or two directions. Random ones fill up to this many, and the next
# sweep makes them useful.
LEAST_DIRECTIONS = 4

Both = tuple[Environment, Environment]  # of A psi and of b, through the same orthonormal rows


class LinearSystem(NamedTuple):
    """A and b on the window, in orthonormal coordinates of the joint range of A psi and b."""

    window: Window
    A: DenseOperatorEnvironments
    b: DenseTrainEnvironments
    cache: EnvironmentCache[Both]

    def extended(self, side: int, before: Both, k: int, basis: Basis) -> Both:
        (of_A, of_b), rank = before, basis.core.shape[2]
        product = self.A.modes[side][k].after(of_A.values, basis.core)
        rhs = self.b.sources[side].unfolding(k, of_b.values.astype(self.b.dtype, copy=False))
        both = side_by_side([product, rhs.astype(product.dtype, copy=False)])
        both = householder_r(both) if len(both) > both.shape[1] else both
        product, rhs = both[:, : product.shape[1]].copy(), both[:, product.shape[1] :].copy()
        exponents = of_A.exponent + normalize(product), of_b.exponent + normalize(rhs)
        product = product.reshape(len(both), -1, rank)
        return Environment.of(product, exponents[0]), Environment.of(rhs, exponents[1])

    def environments(self, side: int) -> Both:
        return self.cache.of(self.window, side, 0, (self.A.end, self.b.end(side)), self.extended)

    def operator(self, is_current: Callable[[], bool]) -> LocalOperator:
        left, right = (self.environments(side)[0] for side in (LEFT, RIGHT))
        return self.A.between(self.window, left, right, is_current)

    def rhs(self) -> tuple[Array, int]:
        left, right = (
            Environment.of(end.values.astype(self.b.dtype, copy=False), end.exponent)
            for _, end in map(self.environments, (LEFT, RIGHT))
        )
        return self.b.between(self.window, left, right)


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
        self._cache = EnvironmentCache[Both]()
        self._prepared()

    def __getstate__(self) -> dict[str, Any]:
        return without(vars(self), "_cache")

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(without(state, "_dtype", "_environments"))  # caches of version 0.4.0
        self._cache = EnvironmentCache[Both]()

    def _prepared(self) -> LinearSystem:
        """It drops the charges of psi, and makes psi complex if A or b is."""
        state, parts = self.psi._state, (self.H._projection, self.b._projection)
        state.require_one("ProjectedResidual")
        for part in parts:
            state.require_modes(part.modes_token, "ProjectedResidual")
        state.drop_charges()
        if state.window.center.dtype.kind != "c" and any(p.dtype().kind == "c" for p in parts):
            state.window.convert(np.promote_types(state.window.center.dtype, "F"))
        window, A, b = state.window, parts[0].current(), parts[1].current()
        assert isinstance(window, Window)
        assert isinstance(A, DenseOperatorEnvironments)
        assert isinstance(b, DenseTrainEnvironments)
        return LinearSystem(window, A, b, self._cache)

    def _residual(self, system: LinearSystem, A: LocalOperator) -> Array:
        return np.asarray(self.b._projection.like_local(*system.rhs()) - A.matvec(self.psi.local))

    def norm(self) -> float:
        """‖b − A psi‖, in the units of ``psi.local``.

        Examples
        --------
        >>> import krptt
        >>> from krptt import sweeps
        >>> x = krptt.TensorTrain.random([2] * 4, 2, rng=0)
        >>> psi = sweeps.CanonicalTrain(x)
        >>> H = sweeps.ProjectedOperator(krptt.TTOperator.eye(x.shape), psi)
        >>> residual = sweeps.ProjectedResidual(H, sweeps.ProjectedTrain(x, psi), rng=0)
        >>> residual.norm() < 1e-12
        True
        """
        system = self._prepared()
        return norm(self._residual(system, system.operator(self.psi._state.while_unmoved())))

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

        Examples
        --------
        >>> import krptt
        >>> from krptt import sweeps
        >>> x = krptt.TensorTrain.random([2] * 4, 2, rng=0)
        >>> psi = sweeps.CanonicalTrain(x)
        >>> H = sweeps.ProjectedOperator(krptt.TTOperator.eye(x.shape), psi)
        >>> residual = sweeps.ProjectedResidual(H, sweeps.ProjectedTrain(x, psi), rng=0)
        >>> _ = residual.cut(1, change=1e-8)
        >>> psi.window, residual.norm() < 1e-8
        (range(1, 1), True)
        """
        psi, index = self.psi, validate.integer(bond, "bond", 0)
        if len(psi.window) != 1 or index not in (psi.window.start, psi.window.stop):
            raise ValueError(
                f"bond must lie beside a window of one mode, got {index}, {psi.window}"
            )
        allowed = validate.tolerance(total, "total") or validate.tolerance(change, "change")
        system, side = self._prepared(), LEFT if index == psi.window.stop else RIGHT
        A = system.operator(psi._state.while_unmoved())
        residual = self._residual(system, A) if total else 0
        matrix, _, exponent = unfold(system.window.center, side)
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
        with psi._state.undo_near_the_window():
            system.window.give(side, vectors[:, :rank], factor[:rank], 0)

    def expand(self, *, atol: float = 0.0, max_rank: Caps | None = None) -> None:
        """As `BondExpansion.expand`, by the leading directions of the residual: AMEn's step.

        Examples
        --------
        >>> import krptt
        >>> from krptt import sweeps
        >>> x = krptt.TensorTrain.random([2] * 4, 2, rng=0)
        >>> psi = sweeps.CanonicalTrain(krptt.TensorTrain.ones(x.shape))
        >>> H = sweeps.ProjectedOperator(krptt.TTOperator.eye(x.shape), psi)
        >>> residual = sweeps.ProjectedResidual(H, sweeps.ProjectedTrain(x, psi), rng=0)
        >>> _ = psi.focus(1, 1), residual.expand(atol=1e-8)
        >>> psi.local_shape
        (2, 1)
        """
        system, psi = self._prepared(), self.psi
        (window, H, b, _), side = system, psi._state.side_to_widen()
        bases, tolerance = window.sides[side], validate.tolerance(atol, "atol")
        core, k = bases[-1].core, len(bases) - 1
        room = min(checked_cap(max_rank, psi.window.start, psi.ndim), core[..., 0].size)
        if (room := room - core.shape[2]) <= 0:
            return
        near, b_near = H.environment(window, side, 1), b.environment(window, side, 1)
        far, b_far = system.environments(1 - side)
        factor = window.center[0]
        solved = times_right(core, factor.T if side == RIGHT else factor)
        product = H.modes[side][k].after(near.values, solved)
        product = matmul(product, far.values.reshape(len(far.values), -1).T)
        pushed = b.sources[side].unfolding(k, b_near.values)
        rhs = np.ascontiguousarray(matmul(pushed, b_far.values.T.astype(pushed.dtype)))
        residual = self.b._projection.like_local(rhs, b_near.exponent + b_far.exponent + b.exponent)
        residual -= in_units(product, near.exponent + far.exponent + H.exponent, "A @ psi")
        deflate(bases[-1].matrix, residual, SOLO)
        if norm(residual) > tolerance:
            most = min(max(LEAST_DIRECTIONS, int(GROWTH * core.shape[2])), room)
            counts = LEAST_DIRECTIONS, most
            new = new_directions(bases[-1].matrix, residual, tolerance, counts, self._rng)[0]
            with psi._state.undo_near_the_window():
                window.widen(side, new)
