"""The small system of AMEn at one core: Σ left[a] ⊗ core[a, b] ⊗ right[b], and how it is solved.

An interface has the axes (test, operator rank, trial).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from ..._base.causes import TRIES
from ..._base.types import Array, DType
from ..._contraction.cores.canonical import times_left, times_right
from ..._contraction.scaling import epsilon
from ..._kernels.native import eigh, inner, largest, matmul, sum_squares
from .mode_operators import ModeOperator

# Up to this many unknowns LU is faster than iterating; up to the second it rescues an iteration.
DIRECT, LARGEST_DIRECT = 200, 3000
# Krylov steps between restarts.
RESTART = 60


def norm_of(values: Array) -> float:
    return math.sqrt(sum_squares(values))


def half_product(left: Array, mode: ModeOperator, core: Array) -> Array:
    """The first two of the three products: (test · n) × (operator rank · trial)."""
    tests, rank, trials = left.shape
    _, size, columns = core.shape
    moved = matmul(left.reshape(tests * rank, trials), core.reshape(trials, size * columns))
    return mode.apply(moved.reshape(tests, rank, size, columns)).reshape(tests * size, -1)


def _gmres(
    operator: Callable[[Array], Array], residual: Array, tolerance: float, steps: int
) -> Array:
    """One cycle from zero, on column vectors."""
    basis = np.empty((steps + 1, len(residual)), residual.dtype)
    hessenberg = np.zeros((steps + 1, steps), residual.dtype)
    # The residual is the right-hand side's part along the Hessenberg matrix's left null vector.
    null, squares, start = (
        np.ones(steps + 1, np.promote_types(residual.dtype, "d")),
        1.0,
        norm_of(residual),
    )
    basis[0], noise = residual[:, 0] / start, 4 * epsilon(residual.dtype)
    for count in range(1, steps + 1):
        known, image = basis[:count].T, operator(basis[count - 1, :, None])
        before, column = norm_of(image), hessenberg[:count, count - 1 : count]
        for _ in range(2):
            along = inner(known, image)
            matmul(known, along, image, -1.0, 1.0)
            column += along
            length = norm_of(image)
            if length > before / 100:
                break
        hessenberg[count, count - 1] = length
        if length <= noise * before:
            break
        null[count] = -(null[:count] * column[:, 0]).sum() / length
        squares += abs(null[count]) ** 2
        if start <= tolerance * math.sqrt(squares) or squares > noise**-2:
            break
        np.divide(image[:, 0], length, out=basis[count])
    target = start * np.eye(count + 1, 1, dtype=residual.dtype)
    weights = scipy.linalg.lstsq(
        hessenberg[: count + 1, :count], target, noise, check_finite=False, lapack_driver="gelsy"
    )[0]
    return matmul(basis[:count].T, weights)


def _eigenbasis(interface: Array, weights: Array) -> tuple[Array, Array]:
    """The eigenvectors of a combination's Hermitian part, and the interface in their basis."""
    mixed = (interface * weights[:, None]).sum(axis=1)
    found = eigh(mixed + mixed.T.conj())
    vectors = np.eye(len(mixed), dtype=mixed.dtype) if found is None else found[1]
    rotated = inner(vectors, times_right(interface, vectors).reshape(len(vectors), -1))
    return vectors, np.ascontiguousarray(rotated).reshape(interface.shape)


def _diagonals(interface: Array) -> Array:
    return np.ascontiguousarray(interface.diagonal(0, 0, 2))


def _rotated(first: Array, core: Array, last: Array) -> Array:
    return times_right(times_left(first, core), last)


class LocalSystem:
    def __init__(self, left: Array, mode: ModeOperator, right: Array) -> None:
        self.left, self.mode, self.right = left, mode, right
        self.flat_right = np.ascontiguousarray(right.reshape(len(right), -1).T)
        self.factors: tuple[Array, ...] = ()  # of LU, once they were needed

    def times(self, core: Array) -> Array:
        product = matmul(half_product(self.left, self.mode, core), self.flat_right)
        return product.reshape(len(self.left), core.shape[1], -1)

    def astype(self, dtype: DType) -> LocalSystem:
        return LocalSystem(
            self.left.astype(dtype), self.mode.astype(dtype), self.right.astype(dtype)
        )

    def shifted(self, shift: float) -> LocalSystem:
        """Minus `shift` times the identity."""
        left, right = (
            np.concatenate([side, weight * np.eye(len(side), dtype=side.dtype)[:, None]], axis=1)
            for side, weight in ((self.left, -shift), (self.right, 1))
        )
        return LocalSystem(left, self.mode.beside_identity(), right)

    def to_dense(self) -> Array:
        tests, size, core = len(self.left), self.mode.size, self.mode.to_dense()
        joined = times_left(
            self.left.swapaxes(1, 2).reshape(tests**2, -1), core.reshape(len(core), size**2, -1)
        )
        whole = times_right(joined, self.right.swapaxes(0, 1).reshape(core.shape[3], -1))
        whole = whole.reshape(tests, tests, size, size, len(self.right), -1)
        return whole.transpose(1, 3, 5, 0, 2, 4).reshape(tests * size * len(self.right), -1).T

    def direct(self, residual: Array) -> Array:
        # LAPACK itself, which does not warn of a singular matrix: its residual shows that.
        routines: Any = scipy.linalg.get_lapack_funcs(("getrf", "getrs"), (residual,))
        self.factors = self.factors or routines[0](self.to_dense(), overwrite_a=True)[:2]
        return np.asarray(routines[1](*self.factors, residual.ravel())[0]).reshape(residual.shape)

    def iterate(self, residual: Array, tolerance: float, steps: int) -> tuple[Array, float]:
        """A correction, and the norm of the residual that it leaves.

        Block Jacobi in the eigenbases of the partial traces, which is exact for a Kronecker sum.
        """
        traces = self.mode.traces()
        on_left, on_right = (_diagonals(side).mean(axis=1) for side in (self.left, self.right))
        first, left = _eigenbasis(self.left, (traces * on_right).sum(axis=1))
        last, right = _eigenbasis(self.right, (traces.T * on_left).sum(axis=1))
        correction, norm = LocalSystem(left, self.mode, right).by_block_jacobi(
            _rotated(first.T.conj(), residual, last.conj()), tolerance, steps
        )
        return _rotated(first, correction, last.T), norm

    def by_block_jacobi(self, residual: Array, tolerance: float, steps: int) -> tuple[Array, float]:
        precondition = self.mode.block_solver(_diagonals(self.left), _diagonals(self.right))
        correction, rest, norm = np.zeros_like(residual), residual, norm_of(residual)
        shape = residual.shape

        def operator(vector: Array) -> Array:
            return self.times(precondition(vector.reshape(shape))).reshape(-1, 1)

        for _ in range(-(-steps // RESTART)):
            step = _gmres(operator, rest.reshape(-1, 1), tolerance, min(RESTART, residual.size))
            trial = correction + precondition(step.reshape(shape))
            rest, before = residual - self.times(trial), norm
            if not norm_of(rest) < before:
                break
            correction, norm = trial, norm_of(rest)
            if norm <= tolerance or norm > 0.9 * before:
                break
        return correction, norm

    def solve(self, target: Array, guess: Array, tolerance: float, gain: float) -> Array:
        """Bring the residual below `tolerance`, or at least down by the factor `gain`."""
        residual = target - self.times(guess)
        start = norm_of(residual)
        if start <= tolerance:
            return guess
        tolerance, best, reached = max(tolerance, gain * start), np.zeros_like(guess), start
        can_be_direct = guess.size <= LARGEST_DIRECT
        if guess.size > DIRECT and not self.factors:
            # An iteration may cost about as much as LU before that takes over.
            steps = min(TRIES * RESTART, guess.size // 10) if can_be_direct else TRIES * RESTART
            best, reached = self.iterate(residual, tolerance, steps)
        if reached > max(tolerance, start / 10 * (guess.size > DIRECT)) and can_be_direct:
            with np.errstate(all="ignore"):
                exact = self.direct(residual)
                if largest(exact) < 1e150 and norm_of(residual - self.times(exact)) < reached / 2:
                    best = exact
                elif guess.size <= DIRECT:
                    best = self.iterate(residual, tolerance, RESTART)[0]
        return np.asarray(guess + best)
