"""What the solvers share: the checks of their arguments, their progress and their report."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ..._api import Expression, Operator, TensorTrain, estimate_norm, log_norm
from ..._base import validate
from ..._base.precision import epsilon
from ..._base.public import Public
from ..._base.stops import Stop
from ..._base.types import Array, Caps, DType
from ..._base.warnings import warn_of_miss
from ..._linalg import norm
from ...sweeps import CanonicalTrain
from .callbacks import Callback, IntermediateResult, Reporter
from .trains import (
    bounded_exp,
    checked_expression,
    named_log_norm,
    times_exp,
    widened,
)

# A residual that has stalled within this factor of what round-off moves it by will fall no further.
ROUND_OFF = 30
# A change of b by this part of the tolerance does not show in a reported residual.
UNSEEN = 1e-4
# A solver that ends above this residual has not found even the first digits.
FAR_OFF = 0.01

T = TypeVar("T")
Map = Callable[[Expression], Expression]


@dataclass(frozen=True)
class SolveInfo(metaclass=Public):
    """What `gmres`, `amen` or `eigsh` achieved.

    Attributes
    ----------
    converged : bool
        Whether the true residual meets the tolerance. For `eigsh` with `max_rank` and no
        tolerance, whether the values have settled.
    residual : float
        ‖b − A x‖ / ‖b‖, computed from the returned x.
        For `eigsh`, the largest ‖A x − λ x‖ / abs(λ). It is estimated by a sketch if `eigsh` has
        `max_rank` and no tolerance, or was stopped by its callback.
    iterations : int
        The number of Krylov steps over all restarts, or of sweeps.
    residual_history : tuple of float
        The relative residual that each step predicted, or that each sweep reached or estimated.
    rank_history : tuple of int
        The largest rank of each step's Krylov vector, or of each sweep's iterate.
    value_history : tuple of tuples of float
        For `eigsh`, the k eigenvalues after each sweep.
    """

    converged: bool
    residual: float
    iterations: int
    residual_history: tuple[float, ...]
    rank_history: tuple[int, ...]
    value_history: tuple[tuple[float, ...], ...] = ()


def check_square(A: object, shape: Sequence[int | None], other: str, advice: str = "") -> Operator:
    if not isinstance(A, Operator):
        raise validate.not_an_operator(A, advice)
    validate.check_shapes(A.input_shape, shape, f"solve with A and {other} of")
    outputs = [n if size is None else size for size, n in zip(A.output_shape, shape, strict=True)]
    validate.check_shapes(outputs, shape, "solve with A, which is not square, with")
    return A


class Problem:
    """A solver's checked arguments but for the operator, and its progress so far."""

    def __init__(
        self,
        solver: str,
        b: Expression,
        x0: Expression | None,
        rtol: float,
        atol: float,
        max_rank: Caps | None,
        maxiter: int,
        callback: Callback | None,
        operators: Sequence[object],
    ) -> None:
        def checked() -> tuple[float, float, list[int], int, DType]:
            self.check_trains(b, x0)
            self.reporter = Reporter(callback)
            parts = [p for p in (b, x0, *operators) if isinstance(p, Expression | Operator)]
            return (
                validate.tolerance(rtol, "rtol"),
                validate.tolerance(atol, "atol"),
                validate.rank_caps(max_rank, b.ndim),
                validate.integer(maxiter, "maxiter", 0),
                np.result_type(*(part.dtype for part in parts)),
            )

        self.solver, self.logger = solver, logging.getLogger(f"krptt.{solver}")
        self.rtol, self.atol, self.caps, self.maxiter, self.dtype = self.agreed(checked)
        precision = np.finfo(self.dtype).dtype
        b, x0 = b.with_charges(None), None if x0 is None else x0.with_charges(None)
        self.b, self.x0 = self.widened(b, np.promote_types(b.dtype, precision)), x0
        self.log_b = named_log_norm(self.b, "b")
        self.has_guess = x0 is not None and named_log_norm(x0, "x0") > -math.inf
        self.is_zero = self.log_b == -math.inf
        self.target = max(
            self.rtol, bounded_exp(math.log(self.atol) - self.log_b) if self.atol else 0.0
        )
        self.residuals: list[float] = []
        self.ranks: list[int] = []
        self.is_stopped = False  # by the callback

    # What a solver on distributed trains does in its own way.

    def check_trains(self, b: Expression, x0: Expression | None) -> None:
        checked_expression(b, "b", self.solver)
        if x0 is not None:
            shape = checked_expression(x0, "x0", self.solver).shape
            validate.check_shapes(shape, b.shape, "solve with x0 and b of")

    def agreed(self, function: Callable[[], T]) -> T:
        return function()

    def widened(self, x: Expression, dtype: DType) -> Expression:
        return widened(x, dtype)

    def like(self, x: TensorTrain, cores: list[Array]) -> TensorTrain:
        return TensorTrain(cores)

    def rounded(
        self, x: Expression, rng: np.random.Generator, caps: list[int] | None
    ) -> TensorTrain:
        return CanonicalTrain(x, rtol=0, max_rank=caps, rng=rng).to_train()

    # What is built on that.

    def compact(
        self, x: Expression, rng: np.random.Generator, caps: list[int] | None = None
    ) -> TensorTrain:
        """x as a train of the problem's dtype, rounded only if it is lazy or above `caps`."""
        x = self.widened(x, self.dtype)
        if isinstance(x, TensorTrain) and all(map(int.__le__, x.ranks, caps or x.ranks)):
            return x
        return self.rounded(x, rng, caps)

    def compact_rhs(self, rng: np.random.Generator) -> TensorTrain:
        """b as a train, which takes its place in the residuals if that cannot show."""
        if isinstance(self.b, TensorTrain):
            return self.compact(self.b, rng)
        rounded = CanonicalTrain(self.b, rng=rng)
        rhs = self.compact(rounded.to_train(), rng)
        if rounded.error <= UNSEEN * self.target:
            self.b, self.target = rhs, self.target - rounded.error
        return rhs

    def relative(self, residual: Expression) -> float:
        return bounded_exp(named_log_norm(residual, "b - A @ x") - self.log_b)

    def is_round_off(
        self, residual: float, apply: Map, x: TensorTrain, rng: np.random.Generator
    ) -> bool:
        """Whether changes in the last digits of x would move the residual about as much."""
        eps, own = epsilon(self.dtype), np.random.default_rng(rng.integers(2**63))
        if (log_x := log_norm(x)) == -math.inf:
            return residual <= ROUND_OFF * eps
        # Larger changes, scaled back, so that their effect is not itself lost in round-off.
        unit, factor = times_exp(x, -log_x).orthogonalize(0), log_x - self.log_b + math.log(eps) / 2
        sizes = (norm(core) * math.sqrt(eps / max(core.size, 1)) for core in unit.cores)
        cores = [
            core + (size * own.standard_normal(core.shape)).astype(core.dtype)
            for core, size in zip(unit.cores, sizes, strict=True)
        ]
        shaken = self.like(unit, cores)
        moved = estimate_norm(apply(times_exp(shaken, factor) - times_exp(unit, factor)), rng=rng)
        return residual <= ROUND_OFF * max(moved, eps)

    def stagnation(self, residual: float, is_round_off: bool, is_singular: bool) -> Stop:
        """A cause that says no more than is known."""
        if is_round_off:  # far off, x is so large that its last digits are as large as b
            return Stop.SINGULAR_AT_ROUND_OFF if residual > FAR_OFF else Stop.STAGNATED_AT_ROUND_OFF
        return Stop.SINGULAR if is_singular else Stop.STAGNATED

    def report(self, residual: float, rank: int, iterate: Callable[[], TensorTrain]) -> None:
        """`iterate` must give the same train whenever it is called."""
        self.residuals.append(residual)
        self.ranks.append(rank)
        self.logger.info("iteration %d: residual %.2e, rank %d", len(self.ranks), residual, rank)

        def record() -> IntermediateResult:
            return IntermediateResult(iterate, rank=rank, residual=residual)

        try:
            self.agreed(lambda: self.reporter(residual, record))
        except StopIteration:  # on any process, and `agreed` has raised it on all
            self.is_stopped = True

    def finish(
        self, x: TensorTrain, residual: float, stop: Stop | None, advice: str = ""
    ) -> tuple[TensorTrain, SolveInfo]:
        if stop and stop is not Stop.CALLBACK:
            cause, size = stop.text(dtype=self.dtype, maxiter=self.maxiter), bounded_exp(self.log_b)
            tolerances = self.rtol, self.atol
            warn_of_miss(self.solver, cause + advice, residual, *tolerances, size, "residual", 2)
        history = tuple(self.residuals), tuple(self.ranks)
        return x, SolveInfo(not stop, residual, len(self.ranks), *history)
