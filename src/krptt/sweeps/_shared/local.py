"""An operator on a window, and how its systems are solved."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike, DTypeLike
from scipy.sparse.linalg import LinearOperator

from ..._base import validate
from ..._base.types import Array, DType
from ..._kernels.native import largest
from ..._linalg import gmres_cycle, norm

# Up to this many unknowns LU is faster than iterating; up to the second it rescues an iteration.
DIRECT, LARGEST_DIRECT = 200, 3000
# Krylov steps between restarts, and in all: a sweep gains more from the next core than from more.
RESTART, MOST_STEPS = 60, 240
# A cycle that leaves this much of the residual is the last.
STALLED = 0.9
# LU costs about as much as one Krylov step for so many unknowns.
UNKNOWNS_PER_STEP = 10
# An iteration that has come within this factor of `rtol` is not worth an LU factorisation.
NEAR_ENOUGH = 10
# LU of a singular matrix gives numbers above this, whose squares would overflow.
LARGEST_SOLUTION = 1e150


@functools.lru_cache(1024)
def _scipy_attributes(dtype: DType, shape: tuple[int, int]) -> dict[str, Any]:
    """What SciPy's constructor sets. Its checks take as long as a few small products."""
    blank = object.__new__(LocalOperator)
    LinearOperator.__init__(blank, dtype, shape)  # type: ignore[call-arg]
    return vars(blank)


class LocalOperator(LinearOperator):
    """What `ProjectedOperator.local` gives. Each implementation brings its own product."""

    dtype: np.dtype[Any]
    _factors: tuple[Array, ...] = ()  # of LU, once they were needed

    def __init__(
        self, dtype: DType, shape: tuple[int, int], is_current: Callable[[], bool]
    ) -> None:
        """`is_current` tells whether the window is still where it was."""
        vars(self).update(_scipy_attributes(dtype, shape))
        self._is_current = is_current

    def _require_current(self) -> None:
        if not self._is_current():
            raise RuntimeError("the window has moved since local() gave this: call local() again")

    def _product(self, vector: Array) -> Array:
        raise NotImplementedError

    def _matvec(self, x: Array) -> Array:
        self._require_current()
        if x.dtype.kind == "c" and self.dtype.kind != "c":
            return self._matvec(x.real) + 1j * self._matvec(x.imag)
        if x.shape[-1] != self.shape[1]:  # a column
            return self._product(np.ascontiguousarray(x, self.dtype))
        # From version 1.18, SciPy passes batches of vectors.
        products = np.empty((*x.shape[:-1], self.shape[0]), self.dtype)
        for index in np.ndindex(x.shape[:-1]):
            products[index] = self._product(np.ascontiguousarray(x[index], self.dtype))
        return products

    def matvec(self, x: Any) -> Any:
        # SciPy's checks take as long as a small product.
        is_plain = type(x) is np.ndarray and x.shape == self.shape[1:] and x.dtype == self.dtype
        return self._product(x) if is_plain and self._is_current() else super().matvec(x)

    def _adjoint(self) -> LocalOperator:
        raise NotImplementedError

    def _checked_dtype(self, dtype: DTypeLike, top: float) -> DType:
        """`top` is the largest number that it must hold."""
        target = validate.requested_dtype(dtype)
        if self.dtype.kind == "c" and target.kind != "c":
            raise TypeError(f"dtype {target} is real but the operator is complex")
        if float(np.finfo(target).max) < top:
            raise OverflowError(f"the operator is too large for {target}")
        return target

    def astype(self, dtype: DTypeLike) -> LocalOperator:
        raise NotImplementedError

    def shifted(self, shift: complex) -> LocalOperator:
        if np.iscomplexobj(shift) and self.dtype.kind != "c":
            return self.astype(np.promote_types(self.dtype, "F"))._shifted(shift)
        return self._shifted(shift)

    def _shifted(self, shift: complex) -> LocalOperator:
        raise NotImplementedError

    def to_dense(self) -> Array:
        raise NotImplementedError

    def _direct(self, residual: Array) -> Array:
        # LAPACK itself, which does not warn of a singular matrix: its residual shows that.
        routines: Any = scipy.linalg.get_lapack_funcs(("getrf", "getrs"), (residual,))
        self._factors = self._factors or routines[0](self.to_dense(), overwrite_a=True)[:2]
        return np.asarray(routines[1](*self._factors, residual)[0])

    def _iterated(self, residual: Array, tolerance: float, steps: int) -> tuple[Array, float]:
        """A correction, and the norm of the residual that it leaves."""
        return self._by_gmres(residual, tolerance, steps, lambda vector: vector)

    def _by_gmres(
        self, residual: Array, tolerance: float, steps: int, precondition: Callable[[Array], Array]
    ) -> tuple[Array, float]:
        def matvec(vector: Array) -> Array:
            return self._product(precondition(vector))

        correction, rest, reached = np.zeros_like(residual), residual, norm(residual)
        for _ in range(-(-steps // RESTART)):
            step = gmres_cycle(matvec, rest, tolerance, min(RESTART, residual.size))
            trial = correction + precondition(step)
            rest, before = residual - self._product(trial), reached
            if (size := norm(rest)) < before:
                correction, reached = trial, size
            if reached <= tolerance or reached > STALLED * before:
                break
        return correction, reached

    def _checked(self, value: ArrayLike, name: str) -> Array:
        vector = validate.numeric_array(value, name)[0]
        if vector.shape != self.shape[:1]:
            raise ValueError(f"{name} must have shape {self.shape[:1]}, got {vector.shape}")
        if largest(vector := np.ascontiguousarray(vector, self.dtype)) == math.inf:
            raise ValueError(f"{name} contains NaN or infinity")
        return vector

    def solve(
        self, b: ArrayLike, x0: ArrayLike | None = None, *, rtol: float = 1e-5, atol: float = 0.0
    ) -> Array:
        """Until the residual is `rtol` times that of `x0`, or `atol`."""
        self._require_current()
        if self.dtype.kind != "c" and (np.iscomplexobj(b) or np.iscomplexobj(x0)):  # type: ignore[arg-type]
            return self.astype(np.promote_types(self.dtype, "F")).solve(b, x0, rtol=rtol, atol=atol)
        residual = self._checked(b, "b")
        guess = np.zeros_like(residual) if x0 is None else self._checked(x0, "x0")
        residual = residual if x0 is None else residual - self._product(guess)
        start = reached = norm(residual)
        tolerance = max(validate.tolerance(atol, "atol"), validate.tolerance(rtol, "rtol") * start)
        if start <= tolerance:
            return guess.copy()
        best = np.zeros_like(guess)
        if guess.size > DIRECT and not self._factors:
            steps = min(MOST_STEPS, guess.size // UNKNOWNS_PER_STEP)
            best, reached = self._iterated(residual, tolerance, steps)
            tolerance = max(tolerance, NEAR_ENOUGH * rtol * start)
        if reached > tolerance and guess.size <= LARGEST_DIRECT:
            with np.errstate(all="ignore"):
                is_finite = largest(exact := self._direct(residual)) < LARGEST_SOLUTION
                if is_finite and norm(residual - self._product(exact)) < reached / 2:
                    best = exact
                elif guess.size <= DIRECT:
                    best = self._iterated(residual, tolerance, RESTART)[0]
        return np.asarray(guess + best)
