"""What the solvers share: the checks of their arguments, their progress and their report."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..._base import validate
from ..._base.public import Public
from ..._base.types import DType, Ranks
from ..._base.validate import check_shapes
from ..._base.warnings import warn_of_miss
from ..._contraction.scaling import Scaled, epsilon
from ..._kernels.native import sum_squares
from ..._rounding.front.driver import Rounded, round_quietly
from ..._rounding.front.measure import estimated_norm, exact_norm
from ..._rounding.front.staging import tamed
from ..._rounding.sweep.request import Request
from ..._tensors.expression import Expression, as_expression
from ..._tensors.operands import require_local
from ..._tensors.operator import Operator, filled
from ..._tensors.rewrites import promoted
from ..._tensors.train import TensorTrain

# A residual that has stalled within this factor of what round-off moves it by will fall no further.
ROUND_OFF = 30
# A change of b by this part of the tolerance does not show in a reported residual.
UNSEEN = 1e-4

Callback = Callable[[float], object]
Map = Callable[[Expression], Expression]


@dataclass(frozen=True)
class SolveInfo(metaclass=Public):
    """What `gmres`, `amen` or `eigsh` achieved.

    Attributes
    ----------
    converged : bool
        Whether the true residual meets the tolerance.
    residual : float
        ‖b − A x‖ / ‖b‖, computed from the returned x.
        For `eigsh`, the largest ‖A x − λ x‖ / abs(λ).
    iterations : int
        The number of Krylov steps over all restarts, or of sweeps.
    residual_history : tuple of float
        The relative residual that each step predicted, or that each sweep reached or estimated.
    rank_history : tuple of int
        The largest rank of each step's Krylov vector, or of each sweep's iterate.
    """

    converged: bool
    residual: float
    iterations: int
    residual_history: tuple[float, ...]
    rank_history: tuple[int, ...]


def bounded_exp(value: float) -> float:
    return math.exp(min(value, 700.0))


def check_square(A: object, shape: Sequence[int | None], other: str, advice: str = "") -> Operator:
    if not isinstance(A, Operator):
        kind = type(A).__name__
        raise TypeError(f"A must be a TTOperator or a KroneckerOperator, got {kind}{advice}")
    check_shapes(A.input_shape, shape, f"solve with A and {other} of")
    check_shapes(
        filled(A.output_shape, tuple(shape)), shape, "solve with A, which is not square, with"
    )
    return A


def checked_callback(callback: Callback | None) -> Callback:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, got {type(callback).__name__}")
    return (lambda _: None) if callback is None else callback


def is_hermitian(A: Operator, shape: tuple[int, ...], factor: complex = 1, rtol: float = 0) -> bool:
    """Whether `factor` times A is, to `rtol` or round-off, in the Frobenius norm."""
    try:
        adjoint = A.H
    except TypeError:
        raise TypeError("A needs rmatvec in each LinearOperator factor, for its symmetry") from None
    # On a random train, so that sparse factors stay sparse.
    x = TensorTrain.random(shape, 2, dtype=A.dtype, rng=0)
    image = factor * (A @ x)
    skew = exact_norm(tamed(image - factor.conjugate() * (adjoint @ x), "A"), "A")
    noise = max(ROUND_OFF * epsilon(A.dtype) * (4 + len(shape)), rtol)
    return skew.log() <= math.log(noise) + exact_norm(tamed(image, "A"), "A").log()


def _to_round_off(x: Expression, caps: list[int] | None, rng: np.random.Generator) -> Rounded:
    caps = caps or validate.rank_caps(None, x.ndim)
    return round_quietly(x, Request(0.0, 0.0, caps, fixed=False, measure=False), None, rng)


class Problem:
    """A solver's checked arguments but for the operator, and its progress so far."""

    def __init__(
        self,
        solver: str,
        b: Expression,
        x0: Expression | None,
        rtol: float,
        atol: float,
        max_rank: Ranks | None,
        maxiter: int,
        callback: Callable[[float], object] | None,
        operators: Sequence[object],
    ) -> None:
        require_local(as_expression(b, "b"), solver)
        if x0 is not None:
            require_local(as_expression(x0, "x0"), solver)
            check_shapes(x0.shape, b.shape, "solve with x0 and b of")
        self.rtol, self.atol = validate.tolerance(rtol, "rtol"), validate.tolerance(atol, "atol")
        self.caps = validate.rank_caps(max_rank, b.ndim)
        self.maxiter = validate.integer(maxiter, "maxiter", 0)
        self.solver, self.callback = solver, checked_callback(callback)
        self.logger = logging.getLogger(f"krptt.{solver}")
        parts = [part for part in (b, x0, *operators) if isinstance(part, Expression | Operator)]
        self.dtype: DType = np.result_type(*(part.dtype for part in parts))
        self.b = tamed(promoted(b, self.dtype), "b")
        self.x0 = None if x0 is None else tamed(promoted(x0, self.dtype), "x0")
        self.log_b = exact_norm(self.b, "b").log()
        if self.x0 is not None:
            exact_norm(self.x0, "x0")  # names x0 if it holds NaN
        self.is_zero = self.log_b == -math.inf
        self.target = max(
            self.rtol, bounded_exp(math.log(self.atol) - self.log_b) if self.atol else 0.0
        )
        self.residuals: list[float] = []
        self.ranks: list[int] = []

    def compact(
        self, x: Expression, rng: np.random.Generator, caps: list[int] | None = None
    ) -> TensorTrain:
        """x as a train of the problem's dtype, rounded only if it is lazy or above `caps`."""
        if not isinstance(x, TensorTrain) or any(map(int.__gt__, x.ranks, caps or x.ranks)):
            x = _to_round_off(promoted(x, self.dtype), caps, rng).y
        return x if x.dtype == self.dtype else x.astype(self.dtype)

    def compact_rhs(self, rng: np.random.Generator) -> TensorTrain:
        """b as a train, which takes its place in the residuals if that cannot show."""
        if isinstance(self.b, TensorTrain):
            return self.compact(self.b, rng)
        rounded = _to_round_off(self.b, None, rng)
        rhs = self.compact(rounded.y, rng)
        if rounded.bound <= UNSEEN * self.target:
            self.b, self.target = rhs, self.target - rounded.bound
        return rhs

    def relative(self, residual: Expression) -> float:
        return bounded_exp(exact_norm(tamed(residual, "x"), "b - A @ x").log() - self.log_b)

    def is_round_off(
        self, residual: float, apply: Map, x: TensorTrain, rng: np.random.Generator
    ) -> bool:
        """Whether changes in the last digits of x would move the residual about as much."""
        (cores, exponent), eps = x._canonical(0), epsilon(self.dtype)
        # Larger changes, scaled back, so that their effect is not itself lost in round-off.
        sizes = (math.sqrt(eps * sum_squares(core) / core.size) for core in cores)
        shaken = TensorTrain(
            core + (size * rng.standard_normal(core.shape)).astype(core.dtype)
            for core, size in zip(cores, sizes, strict=True)
        )
        change = (shaken - TensorTrain(cores))._scaled(Scaled(math.sqrt(eps), exponent))
        moved = estimated_norm(tamed(apply(change), "x"), "A @ x", rng)
        return residual <= ROUND_OFF * max(bounded_exp(moved.log() - self.log_b), eps)

    def stagnation(self, residual: float, is_round_off: bool, is_singular: bool) -> str:
        """A cause that says no more than is known."""
        if is_round_off and residual > 0.01:  # x is so large that its last digits are as large as b
            return f"it stagnated at the round-off of {self.dtype}: A is singular, or nearly so"
        if is_round_off:
            return f"it stagnated at the round-off of {self.dtype}, which A amplifies"
        return "it stagnated: A is singular, or nearly so" if is_singular else "it stagnated"

    def is_capped(self, x: TensorTrain) -> bool:
        return any(map(int.__eq__, x.ranks[1:-1], self.caps[1:-1]))

    def report(self, residual: float, rank: int) -> None:
        self.residuals.append(residual)
        self.ranks.append(rank)
        self.logger.info("iteration %d: residual %.2e, rank %d", len(self.ranks), residual, rank)
        self.callback(residual)

    def finish(self, x: TensorTrain, residual: float, cause: str) -> tuple[TensorTrain, SolveInfo]:
        """`cause` says why the solver stopped short, if it did."""
        if cause:
            norm = bounded_exp(self.log_b)
            warn_of_miss(self.solver, cause, residual, self.rtol, self.atol, norm, "residual", 2)
        history = tuple(self.residuals), tuple(self.ranks)
        return x, SolveInfo(not cause, residual, len(self.ranks), *history)
