"""Restarted, right-preconditioned GMRES on trains."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ..._base import validate
from ..._base.precision import epsilon
from ..._base.stops import Stop
from ..._base.validate import check_shapes
from ..._contraction.cores.bounds import log_of
from ..._rounding.front.driver import round_quietly
from ..._rounding.front.measure import estimated_norm, exact_norm
from ..._rounding.front.staging import with_rounded_factors
from ..._rounding.sweep import options as methods
from ..._rounding.sweep.request import Request
from ..._tensors.combinations import from_log
from ..._tensors.expression import Expression, as_expression
from ..._tensors.operands import check_operands
from ..._tensors.operator import Operator
from ..._tensors.train import TensorTrain
from ..shared.problem import Map, Problem
from ..shared.trains import bounded_exp, is_capped
from .krylov import Krylov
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
# A cycle that leaves more than this of the residual has stalled. Two in a row end the solve.
STALLED = 0.999
# Noise may be stretched this many times more than a vector without slowing convergence.
HARMLESS_STRETCH = 8.0
# Each rounding of an iterate learns how A amplifies the cut, so the second nearly always does.
MOST_ROUNDINGS = 4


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
        options: methods.Options | None,
        rng: np.random.Generator,
    ) -> None:
        self.problem, self.b, self.options, self.rng = problem, b, options, rng
        self.operator, self.preconditioner = operator, preconditioner
        self.dtype, self.log_b = problem.dtype, problem.log_b
        whole = TensorTrain.random(b.shape, 1, dtype=self.dtype, rng=rng).cores
        noise = b._as_result([core[:, b._team.share(k)].copy() for k, core in enumerate(whole)])
        stretched = estimated_norm(self.apply(noise), "A @ x", rng)
        self.log_noise_stretch = stretched.log() - exact_norm(noise, "x").log()
        # Krylov vectors have several times the rank of the solution.
        self.krylov_caps = [min(4 * cap + 16, validate.BLAS_MAX) for cap in problem.caps]
        self.caution = 1.0  # lowered whenever a cycle's prediction proves wrong
        self.amplification = 1.0  # from the iterate's relative error to the residual's
        self.condition = 4.0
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

    def tightening(self, log_stretch: float) -> float:
        """The factor on the tolerance of a vector that the operator stretches by this much.

        What is cut from it is stretched like noise. If that is far more, the next Krylov vector
        would hold nothing else, and each further step stretches it again: hence the cube.
        """
        if not log_stretch + math.log(HARMLESS_STRETCH) < self.log_noise_stretch:
            return 1.0
        return math.exp(3 * (log_stretch - self.log_noise_stretch))

    def residual_of(self, x: TensorTrain) -> Expression:
        return combination([self.b, self.operator(x)], [1, -1])

    def true_residual(self, x: TensorTrain) -> float:
        return self.problem.relative(self.residual_of(x))

    def cycle(
        self, x: TensorTrain, residual: float, target: float, steps: int
    ) -> tuple[Expression, float]:
        """The iterate after at most `steps` Krylov steps, unrounded, and its expected residual."""
        # Work on a residual of norm 1. No single cycle can gain more than the precision allows.
        log_scale = self.log_b + math.log(residual)
        goal = max(target / residual, 100 * epsilon(self.dtype))
        start = from_log(self.residual_of(x), -log_scale)
        atol = min(PER_VECTOR * self.caution * goal, LOOSEST)
        tightening = self.tightening(estimated_norm(self.apply(start), "A @ x", self.rng).log())
        first = self.round(start, 0.0, tightening * atol)[0]
        log_stretch = exact_norm(self.apply(first), "A @ x").log()
        log_tiny = self.log_noise_stretch + math.log(epsilon(self.dtype)) / 2
        self.is_singular = log_stretch <= log_tiny
        if log_stretch == -math.inf:
            return x, residual
        krylov = Krylov(first, self.problem.b.shape, self.dtype, steps, self.rng, self.round_vector)
        estimate, smallest = 1.0, 1 / self.condition
        for _ in range(steps):
            # Vector j enters the solution with a weight of at most residual / σ_min, so it may
            # be the rougher the smaller the residual already is.
            atol = smallest * min(PER_VECTOR * self.caution * goal / estimate, LOOSEST)
            image = from_log(self.apply(krylov.vectors[-1]), -log_stretch)
            rank = krylov.extend(
                image, atol, lambda size: self.tightening(log_stretch + log_of(size))
            )
            weights, estimate, uncertainty, values = krylov.solve()
            smallest = min(smallest, float(values[-1]))
            self.problem.report(estimate * residual, rank)
            reached = math.hypot(estimate, uncertainty) <= ITERATE_TO * goal
            if reached or estimate <= uncertainty / 4 or krylov.exhausted:
                break
        if estimate > SLOW:
            weights, estimate, uncertainty, values = krylov.solve(exact=True)
        self.is_singular |= estimate > SLOW and log_stretch + log_of(float(values[-1])) <= log_tiny
        self.condition = 1 / max(smallest, epsilon(self.dtype))
        # The correction is needed only to the accuracy of this cycle's result.
        damping = min(
            1 / max(float(values[0]), 1.0), bounded_exp(log_stretch - self.log_noise_stretch)
        )
        atol = (1 - PER_VECTOR) * self.caution * max(estimate, goal) * damping / 2
        update = self.round(combination(krylov.vectors[: len(weights)], weights), 0.0, atol)
        correction = from_log(self.precondition(update[0]), log_scale - log_stretch)
        return combination([x, correction], [1, 1]), max(
            math.hypot(estimate, uncertainty), ITERATE_TO * goal
        ) * residual

    def advance(self, exact: Expression, expected: float, room: float) -> tuple[TensorTrain, float]:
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
            if capped and (stalls == 2 or not steps):
                return x, residual, Stop.STAGNATED_AT_MAX_RANK
            if not steps:
                return x, residual, Stop.MAXITER
            if stalls == 2:
                return x, residual, problem.stagnation(residual, False, self.is_singular)
            exact, expected = self.cycle(x, residual, problem.target, steps)
            # Rounding must not undo the progress of a slow cycle.
            room = min(expected * (1 / ITERATE_TO - 1), max(residual - expected, 0.0) / 4)
            candidate, reached = self.advance(exact, expected, max(room, 1e-4 * expected))
            problem.logger.info(
                "restart: true residual %.2e, rank %d", reached, max(candidate.ranks)
            )
            capped = is_capped(candidate, problem.caps) and reached > 3 * expected
            stalls = stalls + 1 if reached > (0.9 if capped else STALLED) * residual else 0
            if (reached > 3 * expected or stalls) and not capped:
                self.caution = max(self.caution / 10, 1e-3)
            is_slow = reached > max(residual / 2, problem.target)
            if reached < residual:
                x, residual = candidate, reached
            if is_slow and problem.is_round_off(residual, self.operator, x, self.rng):
                return x, residual, problem.stagnation(residual, True, self.is_singular)
        return x, residual, None
