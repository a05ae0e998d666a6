"""Restarted, right-preconditioned GMRES on trains."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._base import validate
from ..._base.precision import epsilon, least_tolerance
from ..._base.stops import Stop
from ..._base.types import Array
from ..._base.validate import check_shapes
from ..._contraction.cores.bounds import log_of
from ..._rounding.front.driver import round_quietly
from ..._rounding.front.measure import estimated_norm, exact_norm
from ..._rounding.front.staging import with_rounded_factors
from ..._rounding.sweep import options as methods
from ..._rounding.sweep.request import Request
from ..._tensors.nodes.expression import Expression, as_expression, check_operands
from ..._tensors.nodes.operator import Operator
from ..._tensors.trains.combinations import from_log
from ..._tensors.trains.like import train_like
from ..._tensors.trains.train import TensorTrain
from ..shared.problem import Map, Problem
from ..shared.trains import bounded_exp, is_capped
from .krylov import Fit, Krylov
from .subspaces import combination

LinearMap: TypeAlias = Operator | Callable[[TensorTrain], Expression]

# Parts of the target residual. A cycle iterates down to the first. That leaves room for errors: the
# second part for each Krylov vector, and the rest of the whole for the iterate.
ITERATE_TO, PER_VECTOR = 0.8, 0.7
# However relaxed, a Krylov vector keeps this relative accuracy, or convergence would slow.
LOOSEST = 5e-2
# Sketched weights leave about a tenth more residual than the best ones. A cycle that gains little
# cannot afford that, so from this residual on it takes exact inner products.
SLOW = 0.1
# A residual below this part of its own uncertainty would not show any further step.
HIDDEN = 0.25
# A cycle that leaves more than this of the residual has stalled; at the cap, the second.
# So many in a row end the solve.
STALLED, STALLED_AT_CAP, MOST_STALLS = 0.999, 0.9, 2
# Noise may be amplified this many times more than a vector without slowing convergence.
HARMLESS_AMPLIFICATION = 8.0
# Each rounding of an iterate learns how A amplifies the cut, so the second nearly always does.
MOST_ROUNDINGS = 4
# A cycle was wrong if the true residual is this many times its own. The next ones round finer by
# the second factor, down to the third.
WRONG, MORE_CAUTION, MOST_CAUTION = 3, 0.1, 1e-3
# Rounding an iterate may undo this part of a cycle's progress, or the second of the residual.
UNDONE, LEAST_ROOM = 0.25, 1e-4
# Krylov vectors need this many times the rank of the solution, and the second more.
WIDER, SPARE_RANK = 4, 16
# The condition number that the first cycle assumes.
FIRST_CONDITION = 4.0


def check_map(value: object, name: str) -> None:
    if not (isinstance(value, Operator) or (callable(value) and not hasattr(value, "matvec"))):
        raise TypeError(
            f"{name} must be a TTOperator, a KroneckerOperator or a function of a train, "
            f"got {type(value).__name__}"
        )


def as_function(value: LinearMap, name: str) -> Map:
    def checked(x: Expression, argument: Any) -> Expression:
        if isinstance(value, Operator):
            check_shapes(value.input_shape, x.shape, f"solve with {name} and b of")
        result = value @ x if isinstance(value, Operator) else value(argument)
        result = as_expression(result, f"the result of {name}")
        check_shapes(result.shape, x.shape, f"solve with {name}, which is not square, with")
        check_operands(result, x, f"solve with {name}, which gives")
        return result

    def apply(x: Expression) -> Expression:
        argument = x if isinstance(value, Operator) else x.evaluate()
        result = x._team.together(lambda: checked(x, argument))
        return with_rounded_factors(result, name) if isinstance(value, Operator) else result

    return apply


class FullSpace(NamedTuple):
    """The way from a solver's small bases back to the modes of the problem."""

    of: Callable[[TensorTrain], TensorTrain]
    preconditioner: Map | None


class Solver:
    """Norms are relative to ‖b‖ and the operator is scaled to about 1, so no scale matters.

    `b` and the maps may be in the small bases of `subspaces`, where shapes grow.
    """

    def __init__(
        self,
        problem: Problem,
        b: Expression,
        operator: Map,
        preconditioner: Map | None,
        options: methods.Choice,
        rng: np.random.Generator,
        full_space: FullSpace | None = None,
    ) -> None:
        self.full_space = full_space or FullSpace(lambda x: x, preconditioner)
        self.problem, self.b, self.options, self.rng = problem, b, options, rng
        self.operator, self.preconditioner = operator, preconditioner
        self.dtype, self.log_b = problem.dtype, problem.log_b
        whole = TensorTrain.random(b.shape, 1, dtype=self.dtype, rng=rng).cores
        noise = train_like(b, [core[:, b._team.share(k)].copy() for k, core in enumerate(whole)])
        image = estimated_norm(self.apply(noise), "A @ x", rng)
        self.log_on_noise = image.log() - exact_norm(noise, "x").log()
        self.krylov_caps = [
            min(WIDER * cap + SPARE_RANK, validate.BLAS_MAX) for cap in problem.caps
        ]
        self.caution = 1.0  # lowered whenever a cycle's prediction proves wrong
        self.amplification = 1.0  # from the iterate's relative error to the residual's
        self.condition = FIRST_CONDITION
        self.is_singular = False  # the last cycle met a vector that A all but annihilates

    def round(
        self, x: Expression, rtol: float, atol: float, caps: list[int] | None = None
    ) -> tuple[TensorTrain, float]:
        goal = Request(rtol, atol, caps or self.krylov_caps, fixed=False, measure=False)
        y, info, *_ = round_quietly(x, goal, self.options, self.rng, "A @ x")
        return y, info.error * info.norm

    def round_vector(self, w: Expression, atol: float) -> tuple[TensorTrain, float]:
        return self.round(w, 0.0, atol)

    def precondition(self, v: Expression) -> Expression:
        return v if self.preconditioner is None else self.preconditioner(v)

    def apply(self, v: Expression) -> Expression:
        return self.operator(self.precondition(v))

    def tightening(self, log_amplification: float) -> float:
        """The factor on the tolerance of a vector that the operator amplifies by this much.

        What is cut from it is amplified like noise. If that is far more, the next Krylov vector
        would hold nothing else, and each further step amplifies it again: hence the cube.
        """
        if not log_amplification + math.log(HARMLESS_AMPLIFICATION) < self.log_on_noise:
            return 1.0
        return math.exp(3 * (log_amplification - self.log_on_noise))

    def residual_of(self, x: TensorTrain) -> Expression:
        return combination([self.b, self.operator(x)], [1, -1])

    def true_residual(self, x: TensorTrain) -> float:
        return self.problem.relative(self.residual_of(x))

    def iterate(
        self, x: TensorTrain, vectors: list[TensorTrain], weights: Array, log_factor: float
    ) -> TensorTrain:
        """In the middle of a cycle from x, for a callback. It leaves the solver's state alone."""
        (in_full_space, preconditioner), rng = self.full_space, np.random.default_rng(0)
        update = in_full_space(self.problem.rounded(combination(vectors, weights), rng, None))
        correction = from_log(preconditioner(update) if preconditioner else update, log_factor)
        return self.problem.rounded(in_full_space(x) + correction, rng, self.problem.caps)

    def arnoldi(
        self, krylov: Krylov, x: TensorTrain, log_A: float, goal: float, steps: int, residual: float
    ) -> Fit:
        """With A over exp(`log_A`), until the part `goal` is left of the cycle's `residual`."""
        estimate, smallest = 1.0, 1 / self.condition
        for _ in range(steps):
            # Vector j enters the solution with a weight of at most residual / σ_min, so it may
            # be the rougher the smaller the residual already is.
            atol = smallest * min(PER_VECTOR * self.caution * goal / estimate, LOOSEST)
            image = from_log(self.apply(krylov.vectors[-1]), -log_A)
            rank = krylov.extend(image, atol, lambda size: self.tightening(log_A + log_of(size)))
            weights, estimate, uncertainty, values = fit = krylov.solve()
            smallest = min(smallest, float(values[-1]))
            log_factor = self.log_b + math.log(residual) - log_A
            vectors = krylov.vectors[: len(weights)]
            iterate = functools.partial(self.iterate, x, vectors, weights, log_factor)
            self.problem.report(estimate * residual, rank, iterate)
            reached = math.hypot(estimate, uncertainty) <= ITERATE_TO * goal
            is_over = krylov.exhausted or self.problem.is_stopped
            if reached or estimate <= HIDDEN * uncertainty or is_over:
                break
        self.condition = 1 / max(smallest, epsilon(self.dtype))
        return krylov.solve(exact=True) if estimate > SLOW else fit

    def cycle(
        self, x: TensorTrain, residual: float, target: float, steps: int
    ) -> tuple[Expression, float]:
        """The iterate after at most `steps` Krylov steps, unrounded, and its expected residual."""
        # Work on a residual of norm 1. No single cycle can gain more than the precision allows.
        log_scale = self.log_b + math.log(residual)
        goal = max(target / residual, least_tolerance(self.dtype))
        start = from_log(self.residual_of(x), -log_scale)
        atol = min(PER_VECTOR * self.caution * goal, LOOSEST)
        tightening = self.tightening(estimated_norm(self.apply(start), "A @ x", self.rng).log())
        first = self.round(start, 0.0, tightening * atol)[0]
        log_A = exact_norm(self.apply(first), "A @ x").log()
        log_tiny = self.log_on_noise + math.log(epsilon(self.dtype)) / 2
        self.is_singular = log_A <= log_tiny
        if log_A == -math.inf:
            return x, residual
        krylov = Krylov(first, self.problem.b.shape, self.dtype, steps, self.rng, self.round_vector)
        weights, estimate, uncertainty, values = self.arnoldi(
            krylov, x, log_A, goal, steps, residual
        )
        self.is_singular |= estimate > SLOW and log_A + log_of(float(values[-1])) <= log_tiny
        # The correction is needed only to the accuracy of this cycle's result.
        damping = min(1 / max(float(values[0]), 1.0), bounded_exp(log_A - self.log_on_noise))
        atol = (1 - PER_VECTOR) * self.caution * max(estimate, goal) * damping / 2
        update = self.round(combination(krylov.vectors[: len(weights)], weights), 0.0, atol)
        correction = from_log(self.precondition(update[0]), log_scale - log_A)
        expected = max(math.hypot(estimate, uncertainty), ITERATE_TO * goal)
        return combination([x, correction], [1, 1]), expected * residual

    def rounded_iterate(
        self, exact: Expression, expected: float, room: float
    ) -> tuple[TensorTrain, float]:
        """Round an iterate so that its residual grows by at most `room`: A amplifies the cut."""
        for _ in range(MOST_ROUNDINGS):
            rtol = min(room / self.amplification, LOOSEST)
            x = self.round(exact, rtol, 0.0, caps=self.problem.caps)[0]
            if rtol < epsilon(self.dtype) or is_capped(x, self.problem.caps):
                break
            cut = bounded_exp(
                estimated_norm(self.operator(exact - x), "A @ x", self.rng).log() - self.log_b
            )
            # The true residual costs far more than that sketch, so it is taken only once.
            if math.hypot(expected, cut) <= expected + room / 2 or cut <= room:
                break
            self.amplification = 2 * cut / rtol
        return x, self.true_residual(x)

    def solve(
        self, x: TensorTrain, restart: int, goes_on: Callable[[TensorTrain], bool]
    ) -> tuple[TensorTrain, float, Stop | None]:
        """The best iterate, its true residual, and the reason to stop short of the target."""
        problem, residual, stalls, capped = self.problem, self.true_residual(x), 0, False
        while residual > problem.target and goes_on(x):
            steps = min(restart, problem.maxiter - len(problem.ranks))
            if capped and (stalls == MOST_STALLS or not steps):
                return x, residual, Stop.STAGNATED_AT_MAX_RANK
            if not steps:
                return x, residual, Stop.MAXITER
            if stalls == MOST_STALLS:
                return x, residual, problem.stagnation(residual, False, self.is_singular)
            exact, expected = self.cycle(x, residual, problem.target, steps)
            room = min(expected * (1 / ITERATE_TO - 1), UNDONE * max(residual - expected, 0.0))
            candidate, reached = self.rounded_iterate(
                exact, expected, max(room, LEAST_ROOM * expected)
            )
            problem.logger.info(
                "restart: true residual %.2e, rank %d", reached, max(candidate.ranks)
            )
            capped = is_capped(candidate, problem.caps) and reached > WRONG * expected
            stalls = (
                stalls + 1 if reached > (STALLED_AT_CAP if capped else STALLED) * residual else 0
            )
            if (reached > WRONG * expected or stalls) and not capped:
                self.caution = max(MORE_CAUTION * self.caution, MOST_CAUTION)
            is_slow = reached > max(residual / 2, problem.target)
            if reached < residual:
                x, residual = candidate, reached
            if problem.is_stopped:
                return x, residual, Stop.CALLBACK
            if is_slow and problem.is_round_off(residual, self.operator, x, self.rng):
                return x, residual, problem.stagnation(residual, True, self.is_singular)
        return x, residual, None
