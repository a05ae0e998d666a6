"""`amen`: check the arguments, sweep until the true residual is small, report."""

from __future__ import annotations

import contextlib
import copy
import math
from collections.abc import Callable

import numpy as np

from ..._base import validate
from ..._base.causes import TRIES
from ..._base.ranks import attainable
from ..._base.types import Ranks, Seed
from ..._contraction.scaling import Scaled, epsilon
from ..._kernels.native import multiply_by_power, normalize, read_only
from ..._rounding.front.measure import estimated_norm, exact_norm
from ..._rounding.front.staging import tamed
from ..._tensors.expression import Expression
from ..._tensors.merging import merged
from ..._tensors.operator import Operator
from ..._tensors.train import TensorTrain
from ..shared.local import norm_of
from ..shared.mode_operators import DENSE_MODE, mode_operators
from ..shared.problem import Problem, SolveInfo, check_square
from .alternating import Sweeper

# The part of the target that the truncations of a sweep may take, in squares over its cores.
TRUNCATION = 0.45
# A sweep has stalled if it leaves more than this of the best residual. If the ranks have stopped
# growing too, a few in a row end the attempt.
STALLED = 0.9


class Attempt:
    """Sweeps on ``A x = b``, which is the problem itself or its normal equations."""

    def __init__(
        self,
        A: Operator,
        b: TensorTrain,
        x: TensorTrain,
        problem: Problem,
        rng: np.random.Generator,
    ) -> None:
        modes, shift = mode_operators(A, b.shape, problem.dtype)
        self.b, (rhs, exponent) = b, b._canonical(0)
        exponent += normalize(rhs[0])
        self.norm, self.exponent = norm_of(rhs[0]), exponent - shift
        cores, exponent = x._canonical(x.ndim - 1)
        exponent += normalize(cores[-1]) - self.exponent
        # A guess that is far too large is worse than none, and could overflow.
        multiply_by_power(
            cores[-1],
            max(exponent, -5000) if exponent < np.finfo(problem.dtype).maxexp // 3 else -5000,
        )
        self.sweeper = Sweeper(modes, rhs, cores, attainable(problem.caps, b.shape), rng)

    def iterate(self) -> TensorTrain:
        return self.b._like(read_only(self.sweeper.cores()), Scaled(1.0, self.exponent))

    def residual(self) -> float:
        return self.sweeper.residual / self.norm

    def sweep(self, goal: float) -> None:
        self.sweeper.sweep(self.norm * goal / math.sqrt(len(self.sweeper.x)))


class Amen:
    def __init__(
        self, A: Operator, problem: Problem, zero: TensorTrain, rng: np.random.Generator
    ) -> None:
        self.A, self.problem, self.best, self.residual, self.rng = A, problem, zero, 1.0, rng
        self.is_round_off = False

    def consider(self, attempt: Attempt, is_normal: bool) -> float:
        """Report a sweep, keep its iterate if that is the best, and return its residual."""
        problem, x, residual = self.problem, attempt.iterate(), attempt.residual()
        if residual <= problem.target and not is_normal:
            # What is left of the tolerance buys lower ranks. Round-off may differ afresh.
            trimmed = copy.copy(attempt)
            trimmed.sweeper = attempt.sweeper.copy()
            limit = max(0.98 * problem.target, (residual + problem.target) / 2)
            trimmed.sweeper.trim(limit * attempt.norm)
            for x in trimmed.iterate(), attempt.iterate():
                if (residual := problem.relative(problem.b - self.A @ x)) <= problem.target:
                    break
        elif is_normal:
            residual = problem.relative(problem.b - self.A @ x)
        if residual < self.residual:
            self.best, self.residual = x, residual
        problem.report(residual, max(x.ranks))
        return residual

    def run(self, attempt: Attempt, is_normal: bool) -> None:
        problem, care, stalls, lowest, widest = self.problem, TRUNCATION, 0, math.inf, 0
        floor = epsilon(problem.dtype)
        while self.residual > problem.target and len(problem.ranks) < problem.maxiter:
            goal = max(care * problem.target, floor)
            attempt.sweep(goal)
            if not math.isfinite(attempt.residual()):
                return
            residual, size = self.consider(attempt, is_normal), sum(map(len, attempt.sweeper.x))
            is_stalled = residual > STALLED * lowest
            if is_stalled or residual > lowest / 2 > residual - 10 * goal:
                care /= 3 if size < 1.1 * widest else 1
            stalls = stalls + 1 if is_stalled and size < 1.05 * widest else stalls * is_stalled
            lowest, widest = min(lowest, residual), max(widest, size)
            if is_stalled and self.residual < 1 and not is_normal:
                apply = self.A._apply
                self.is_round_off = problem.is_round_off(self.residual, apply, self.best, self.rng)
            if stalls == TRIES or self.is_round_off:
                return

    def obstacle(self) -> str:
        """What stopped it short, if that was one of the user's limits."""
        problem = self.problem
        if len(problem.ranks) >= problem.maxiter and not self.is_round_off:
            return f"maxiter={problem.maxiter} was reached"
        widest = max(problem.ranks, default=0)
        is_capped = problem.is_capped(self.best) or widest == max(problem.caps)
        return "it stagnated: max_rank is too small" if is_capped and not self.is_round_off else ""

    def is_stuck(self) -> bool:
        return self.residual > self.problem.target and not (self.is_round_off or self.obstacle())

    def is_singular(self, adjoint: Operator) -> bool:
        """Whether Aᴴ all but annihilates the residual, as it would that of least squares."""
        problem, rng = self.problem, self.rng
        noise = TensorTrain.random(problem.b.shape, 1, dtype=problem.dtype, rng=rng)
        stretched = estimated_norm(tamed(adjoint @ noise, "A"), "A", rng)
        log_gain = stretched.log() - exact_norm(noise, "x").log()
        image = exact_norm(tamed(adjoint @ (problem.b - self.A @ self.best), "A"), "A")
        log_tiny = math.log(self.residual * math.sqrt(epsilon(problem.dtype))) + problem.log_b
        return image.log() <= log_gain + log_tiny


def amen(
    A: Operator,
    b: Expression,
    x0: Expression | None = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    max_rank: Ranks | None = None,
    maxiter: int | None = None,
    rng: Seed = None,
    callback: Callable[[float], object] | None = None,
) -> tuple[TensorTrain, SolveInfo]:
    """Solve ``A @ x = b`` until ``norm(b - A @ x) <= max(rtol * norm(b), atol)``, core by core.

    This is the alternating minimal energy method. It needs no preconditioner, and A need not be
    symmetric. The inequality is checked on the returned x. If the sweeps stagnate, as they can on
    an indefinite A, it goes on with the normal equations.

    Parameters
    ----------
    A : TTOperator, KroneckerOperator, or a sum or product of those
        It must be square on every mode.
    b : TensorTrain or Expression
    x0 : TensorTrain or Expression, optional
        The first guess.
    rtol, atol : float
    max_rank : int or sequence of int, optional
        As for `round`.
    maxiter : int, optional
        Sweeps in all; 50 by default.
    rng : int, numpy.random.Generator or None
    callback : callable, optional
        Called after each sweep with its relative residual. The logger ``"krptt.amen"`` reports
        the same, and the ranks, at level INFO.

    Returns
    -------
    x : TensorTrain
        The iterate with the smallest true residual.
    info : SolveInfo

    Warns
    -----
    AccuracyWarning
        If the tolerance is not met.

    References
    ----------
    S. V. Dolgov and D. V. Savostyanov, "Alternating minimal energy methods for linear systems in
    higher dimensions", SIAM J. Sci. Comput. 36, 2014.

    Examples
    --------
    >>> import numpy as np, krptt
    >>> T = 2 * np.eye(256) - np.eye(256, k=1) - np.eye(256, k=-1)
    >>> A, b = krptt.TTOperator.from_dense(T, [2] * 8), krptt.TensorTrain.ones([2] * 8)
    >>> x, info = krptt.amen(A, b, rtol=1e-8, rng=0)
    >>> info.converged, max(x.ranks)
    (True, 3)
    """
    sweeps = 50 if maxiter is None else maxiter
    problem = Problem("amen", b, x0, rtol, atol, max_rank, sweeps, callback, [A])
    check_square(A, b.shape, "b", "; gmres also takes functions")
    return problem.finish(*solve(A, problem, validate.generator(rng)))


def solve(
    A: Operator, problem: Problem, rng: np.random.Generator
) -> tuple[TensorTrain, float, str]:
    """The best iterate, its residual, and why that is above the target, if it is."""
    b, given = problem.b, A
    A = merged(A, b.shape, problem.dtype, products=max(b.shape) > DENSE_MODE)
    x = TensorTrain.zeros(b.shape, dtype=problem.dtype)
    if problem.is_zero:
        return x, 0.0, ""
    rhs = problem.compact_rhs(rng)
    solver, start = Amen(A, problem, x, rng), x
    if problem.x0 is not None:
        start = problem.compact(problem.x0, rng, problem.caps)
    has_guess = problem.x0 is not None and exact_norm(start, "x0").log() > -math.inf
    if not has_guess:
        # Only its bases count. Those of b see b, which random ones of a long train would not.
        start = problem.compact(rhs, rng, [min(cap, 2) for cap in problem.caps])
        start = start._scaled(Scaled(1.0, -(1 << 30)))
    attempt = Attempt(A, rhs, start, problem, rng)
    if has_guess:
        solver.best, solver.residual = start, attempt.residual()
        if not problem.target < solver.residual < 0.5:  # it may be the answer, or have been dropped
            solver.residual = problem.relative(problem.b - A @ start)
    solver.run(attempt, is_normal=False)
    adjoint = None
    if solver.is_stuck():
        with contextlib.suppress(TypeError):  # a LinearOperator may have no transpose
            adjoint = given.H
    if adjoint is not None:
        normal_rhs = problem.compact(tamed(adjoint @ rhs, "b"), rng)
        if exact_norm(normal_rhs, "b").log() > -math.inf:
            normal = merged(adjoint @ given, b.shape, problem.dtype, max(b.shape) > DENSE_MODE)
            start = solver.best if solver.residual < 1 else start
            solver.run(Attempt(normal, normal_rhs, start, problem, rng), is_normal=True)
    is_singular = adjoint is not None and solver.is_stuck() and solver.is_singular(adjoint)
    if adjoint is not None and solver.is_stuck() and not is_singular:
        # They square the condition number, but leave bases on which A itself behaves.
        solver.run(Attempt(A, rhs, solver.best, problem, rng), is_normal=False)
    if problem.target < solver.residual < 1:
        solver.residual = problem.relative(problem.b - A @ solver.best)
    cause = ""
    if solver.residual > problem.target:
        cause = solver.obstacle() or problem.stagnation(
            solver.residual, solver.is_round_off, is_singular
        )
    return solver.best.evaluate(), solver.residual, cause
