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

from .._base import validate
from .._base.memory import require_memory
from .._base.types import Array, DType
from .._contraction.cores.canonical import times_left, times_right
from .._kernels.native import eigh, inner, largest, matmul, operator_product
from .._linalg import environment_times_core, gmres_cycle, norm
from ._modes import ModeOperator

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


def _eigenbasis(environment: Array, weights: Array) -> tuple[Array, Array]:
    """The eigenvectors of a combination's Hermitian part, and the environment in their basis."""
    mixed = (environment * weights[:, None]).sum(axis=1)
    found = eigh(mixed + mixed.T.conj())
    vectors = np.eye(len(mixed), dtype=mixed.dtype) if found is None else found[1]
    rotated = inner(vectors, times_right(environment, vectors).reshape(len(vectors), -1))
    return vectors, np.ascontiguousarray(rotated).reshape(environment.shape)


def _diagonals(environment: Array) -> Array:
    return np.ascontiguousarray(environment.diagonal(0, 0, 2))


@functools.lru_cache(1024)
def _scipy_attributes(dtype: DType, shape: tuple[int, int]) -> dict[str, Any]:
    """What SciPy's constructor sets. Its checks take as long as a few small products."""
    blank = object.__new__(LocalOperator)
    LinearOperator.__init__(blank, dtype, shape)  # type: ignore[call-arg]
    return vars(blank)


class LocalOperator(LinearOperator):
    """Σ left[a] ⊗ modes[a, b] ⊗ right[b]. The environments have the axes (bra, rank, ket)."""

    dtype: np.dtype[Any]
    _factors: tuple[Array, ...] = ()  # of LU, once they were needed

    def __init__(
        self, left: Array, modes: list[ModeOperator], ending: Array, is_current: Callable[[], bool]
    ) -> None:
        """`ending` is the right environment as products want it: (rank, ket, bra) in C order."""
        self._left, self._modes, self._ending, self._is_current = left, modes, ending, is_current
        self._matrices = [mode.matrix for mode in modes if mode.matrix is not None]
        self._sizes = [mode.size for mode in modes]
        size = math.prod(self._sizes)
        shape = len(left) * size * ending.shape[2], left.shape[2] * size * ending.shape[1]
        vars(self).update(_scipy_attributes(left.dtype, shape))

    @property
    def _right(self) -> Array:
        return self._ending.transpose(2, 0, 1)

    def _like(self, left: Array, modes: list[ModeOperator], right: Array) -> LocalOperator:
        self._require_current()
        ending = np.ascontiguousarray(right.transpose(1, 2, 0))
        return LocalOperator(left, modes, ending, self._is_current)

    def _require_current(self) -> None:
        if not self._is_current():
            raise RuntimeError("the window has moved since local() gave this: call local() again")

    def _product(self, vector: Array) -> Array:
        if len(self._matrices) == len(self._modes):
            return operator_product(self._left, vector, self._matrices, self._sizes, self._ending)
        block = environment_times_core(self._left, vector.reshape(self._left.shape[2], 1, -1))
        for mode in self._modes:
            block = mode.apply(block.reshape(len(block), mode.ranks[0], mode.size, -1))
            block = block.reshape(-1, *block.shape[2:])
        ending = self._ending.reshape(-1, self._ending.shape[2])
        return matmul(block.reshape(len(block), -1), ending).reshape(-1)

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
        left, right = (side.T.conj().copy() for side in (self._left, self._right))
        return self._like(left, [mode.adjoint() for mode in self._modes], right)

    def _checked_dtype(self, dtype: DTypeLike, top: float) -> DType:
        """`top` is the largest number that it must hold."""
        target = validate.requested_dtype(dtype)
        if self.dtype.kind == "c" and target.kind != "c":
            raise TypeError(f"dtype {target} is real but the operator is complex")
        if float(np.finfo(target).max) < top:
            raise OverflowError(f"the operator is too large for {target}")
        return target

    def astype(self, dtype: DTypeLike) -> LocalOperator:
        target = self._checked_dtype(dtype, largest(self._right))
        modes = [mode.astype(target) for mode in self._modes]
        with np.errstate(under="ignore"):
            return self._like(self._left.astype(target), modes, self._right.astype(target))

    def shifted(self, shift: complex) -> LocalOperator:
        if np.iscomplexobj(shift) and self.dtype.kind != "c":
            return self.astype(np.promote_types(self.dtype, "F"))._shifted(shift)
        return self._shifted(shift)

    def _shifted(self, shift: complex) -> LocalOperator:
        left, right = (
            np.concatenate([side, (weight * np.eye(len(side))).astype(self.dtype)[:, None]], axis=1)
            for side, weight in ((self._left, 1), (self._right, -shift))
        )
        return self._like(left, [mode.beside_identity() for mode in self._modes], right)

    def to_dense(self) -> Array:
        self._require_current()
        require_memory(3 * math.prod(self.shape) * self.dtype.itemsize, "to_dense()", "use matvec")
        whole = self._left.transpose(2, 0, 1)  # (columns, rows, rank): LAPACK's order
        last = self._right.transpose(1, 0, 2)[..., None]
        for core in (*(mode.to_dense() for mode in self._modes), last):
            (columns, rows, rank), (_, height, width, after) = whole.shape, core.shape
            product = matmul(whole.reshape(-1, rank), core.reshape(rank, -1))
            whole = product.reshape(columns, rows, height, width, after).transpose(0, 3, 1, 2, 4)
            whole = whole.reshape(columns * width, rows * height, after)
        return whole[:, :, 0].T

    def _direct(self, residual: Array) -> Array:
        # LAPACK itself, which does not warn of a singular matrix: its residual shows that.
        routines: Any = scipy.linalg.get_lapack_funcs(("getrf", "getrs"), (residual,))
        self._factors = self._factors or routines[0](self.to_dense(), overwrite_a=True)[:2]
        return np.asarray(routines[1](*self._factors, residual)[0])

    def _iterated(self, residual: Array, tolerance: float, steps: int) -> tuple[Array, float]:
        """A correction, and the norm of the residual that it leaves.

        On one mode: block Jacobi in the eigenbases of the partial traces.
        """
        if len(self._modes) != 1:
            return self._by_gmres(residual, tolerance, steps, lambda vector: vector)
        (mode,), shape = self._modes, (len(self._left), -1, len(self._right))
        on_left, on_right = (side.trace(0, 0, 2) for side in (self._left, self._right))
        first, left = _eigenbasis(self._left, (mode.traces * on_right).sum(axis=1))
        last, right = _eigenbasis(self._right, (mode.traces.T * on_left).sum(axis=1))
        solver = mode.block_solver(_diagonals(left), _diagonals(right))
        rotated = times_right(times_left(first.T.conj(), residual.reshape(shape)), last.conj())
        correction, reached = self._like(left, [mode], right)._by_gmres(
            rotated.ravel(), tolerance, steps, lambda vector: solver(vector.reshape(shape)).ravel()
        )
        return times_right(times_left(first, correction.reshape(shape)), last.T).ravel(), reached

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
