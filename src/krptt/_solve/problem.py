"""What the solvers share: the checks of their arguments, their progress and their report."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._base import validate
from .._base.types import DType, Ranks
from .._base.validate import check_shapes
from .._base.warnings import warn_of_miss
from .._rounding.driver import round_quietly
from .._rounding.goal import Goal
from .._rounding.measure import exact_norm
from .._rounding.staging import tamed
from .._tensors.expression import Expression, as_expression, require_local
from .._tensors.train import TensorTrain


@dataclass(frozen=True)
class SolveInfo:
    """What `gmres` or `amen` achieved.

    Attributes
    ----------
    converged : bool
        Whether the true residual meets the tolerance.
    residual : float
        ‖b − A x‖ / ‖b‖, computed from the returned x.
    iterations : int
        The number of Krylov steps over all restarts, or of sweeps.
    residual_history : tuple of float
        The relative residual that each step predicted, or that each sweep reached.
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
    ) -> None:
        require_local(as_expression(b, "b"), solver)
        if x0 is not None:
            require_local(as_expression(x0, "x0"), solver)
            check_shapes(x0.shape, b.shape, "solve with x0 and b of")
        self.rtol, self.atol = validate.tolerance(rtol, "rtol"), validate.tolerance(atol, "atol")
        self.caps = validate.rank_caps(max_rank, b.ndim)
        self.maxiter = validate.integer(maxiter, "maxiter", 0)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, got {type(callback).__name__}")
        self.solver, self.callback, self.logger = (
            solver,
            callback,
            logging.getLogger(f"krptt.{solver}"),
        )
        self.b, self.x0 = tamed(b, "b"), None if x0 is None else tamed(x0, "x0")
        self.log_b = exact_norm(self.b, "b").log()
        self.dtype: DType = b.dtype
        if self.x0 is not None:
            self.dtype = np.promote_types(b.dtype, self.x0.dtype)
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
        caps = caps or validate.rank_caps(None, x.ndim)
        if not isinstance(x, TensorTrain) or any(map(int.__gt__, x.ranks, caps)):
            x = round_quietly(x, Goal(0.0, 0.0, caps, fixed=False, measure=False), None, rng).y
        return x if x.dtype == self.dtype else x.astype(self.dtype)

    def relative(self, residual: Expression) -> float:
        return bounded_exp(exact_norm(residual, "b - A @ x").log() - self.log_b)

    def is_capped(self, x: TensorTrain) -> bool:
        return any(map(int.__eq__, x.ranks[1:-1], self.caps[1:-1]))

    def report(self, residual: float, rank: int) -> None:
        self.residuals.append(residual)
        self.ranks.append(rank)
        self.logger.info("iteration %d: residual %.2e, rank %d", len(self.ranks), residual, rank)
        if self.callback is not None:
            self.callback(residual)

    def finish(self, x: TensorTrain, residual: float, cause: str) -> tuple[TensorTrain, SolveInfo]:
        """`cause` says why the solver stopped short, if it did."""
        if cause:
            norm = bounded_exp(self.log_b)
            warn_of_miss(self.solver, cause, residual, self.rtol, self.atol, norm, "residual", 2)
        history = tuple(self.residuals), tuple(self.ranks)
        return x, SolveInfo(not cause, residual, len(self.ranks), *history)
