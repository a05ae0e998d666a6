"""`amen`: check the arguments, sweep until the true residual is small, report.

If the sweeps stagnate, as they can on an indefinite A, they go on with the normal equations. A last
pass spends what is left of the tolerance on lower ranks.
"""

from __future__ import annotations

import contextlib
import math

import numpy as np

from ..._api import Expression, Operator, TensorTrain, log_norm
from ..._base import validate
from ..._base.precision import epsilon
from ..._base.stops import Stop
from ..._base.types import Caps, Seed
from ..shared.callbacks import Callback
from ..shared.problem import FAR_OFF, Problem, SolveInfo, check_square
from ..shared.trains import is_capped, log_amplification
from .alternating import Attempt

# The part of the target that the truncations of a sweep may take, in squares over its cores.
TRUNCATION = 0.45
# A sweep has stalled if it leaves more than this of the best residual. If the ranks have stopped
# growing too, so many in a row end the attempt.
STALLED, MOST_STALLS = 0.9, 4
# The ranks have stopped growing if their sum gains less than this factor.
RANKS_MOVE = 1.05
# The cuts may be what holds a residual up if it is within the first factor of their goal and the
# ranks gain less than the second. They are then made finer by the third.
NEAR_CUTS, RANKS_GROW, REFINEMENT = 10, 1.1, 3
# The last pass trims the ranks up to this part of the target. The rest is for round-off.
TRIMMING = 0.98
# At round-off the residual scatters by about this factor, and may yet meet a target so near.
SCATTER = 2
# The sweeps' own residual of a guess is trusted below this. Above, the guess may have been dropped.
TRUSTED = 0.5
DEFAULT_SWEEPS = 50


class Amen:
    """Attempts at one problem, and the best iterate of them all."""

    def __init__(self, A: Operator, problem: Problem, rng: np.random.Generator) -> None:
        self.A, self.problem, self.rng = A, problem, rng
        self.best, self.residual = TensorTrain.zeros(problem.b.shape, dtype=problem.dtype), 1.0
        self.is_round_off = self.is_singular = False

    def true_residual(self, x: TensorTrain) -> float:
        return self.problem.relative(self.problem.b - self.A @ x)

    def consider(self, attempt: Attempt, residual: float, is_normal: bool) -> float:
        """Report a sweep, keep its iterate if that is the best, and return its residual."""
        problem, x = self.problem, attempt.iterate()
        if is_normal:
            residual = self.true_residual(x)
        elif residual <= problem.target:
            # What is left of the tolerance buys lower ranks. Round-off may differ afresh.
            limit = max(TRIMMING * problem.target, (residual + problem.target) / 2)
            trimmed = attempt.trimmed(limit)
            if (residual := self.true_residual(trimmed)) <= problem.target:
                x = trimmed
            else:
                residual = self.true_residual(x)
        if residual < self.residual:
            self.best, self.residual = x, residual
        problem.report(residual, max(x.ranks), lambda: x)
        return residual

    def run(self, attempt: Attempt, is_normal: bool = False) -> None:
        """Sweep, and cut finer whenever the cuts are what holds the residual up."""
        problem, share, stalls, lowest, widest = self.problem, TRUNCATION, 0, math.inf, 0
        while self.residual > problem.target and len(problem.ranks) < problem.maxiter:
            goal = max(share * problem.target, epsilon(problem.dtype))
            attempt.sweep(goal)
            if not math.isfinite(residual := attempt.residual()):
                return
            residual, size = self.consider(attempt, residual, is_normal), sum(attempt.psi.ranks)
            if problem.is_stopped:
                return
            is_stalled = residual > STALLED * lowest
            if is_stalled or residual > lowest / 2 > residual - NEAR_CUTS * goal:
                share /= REFINEMENT if size < RANKS_GROW * widest else 1
            stalls = stalls + (size < RANKS_MOVE * widest) if is_stalled else 0
            lowest, widest = min(lowest, residual), max(widest, size)
            if is_stalled and self.residual < 1 and not is_normal:
                apply = self.A.__matmul__
                self.is_round_off = problem.is_round_off(self.residual, apply, self.best, self.rng)
            is_near = self.residual <= SCATTER * problem.target
            if stalls == MOST_STALLS or (self.is_round_off and not is_near):
                return

    def stop(self) -> Stop | None:
        problem = self.problem
        if problem.is_stopped:
            return Stop.CALLBACK
        if self.residual <= problem.target:
            return None
        if not (self.is_round_off or self.is_singular):
            if len(problem.ranks) >= problem.maxiter:
                return Stop.MAXITER
            if is_capped(self.best, problem.caps) or 1 < max(problem.caps) in problem.ranks:
                return Stop.STAGNATED_AT_MAX_RANK
        return problem.stagnation(self.residual, self.is_round_off, self.is_singular)

    def by_normal_equations(self, adjoint: Operator, b: TensorTrain, start: TensorTrain) -> None:
        """They square the condition number, but leave bases on which A itself behaves."""
        problem = self.problem
        normal_rhs = problem.compact(adjoint @ b, self.rng)
        if log_norm(normal_rhs) > -math.inf:
            x = self.best if self.residual < 1 else start
            self.run(Attempt(adjoint @ self.A, normal_rhs, x, problem.caps, self.rng), True)
        # Aᴴ annihilates the residual of least squares.
        log_tiny = math.log(max(self.residual, 1e-300) * math.sqrt(epsilon(problem.dtype)))
        image = log_norm(adjoint @ (problem.b - self.A @ self.best)) - problem.log_b
        self.is_singular = image <= log_amplification(adjoint, b.shape, problem.dtype) + log_tiny
        if self.stop() is Stop.STAGNATED:
            self.run(Attempt(self.A, b, self.best, problem.caps, self.rng))


def amen(
    A: Operator,
    b: Expression,
    x0: Expression | None = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    max_rank: Caps | None = None,
    maxiter: int | None = None,
    rng: Seed = None,
    callback: Callback | None = None,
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
        If its one parameter is named ``intermediate_result``, it gets a record instead, with
        ``x``, ``rank`` and ``residual``. It may raise `StopIteration` to get the result so far.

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
    sweeps = DEFAULT_SWEEPS if maxiter is None else maxiter
    problem = Problem("amen", b, x0, rtol, atol, max_rank, sweeps, callback, [A])
    check_square(A, b.shape, "b", "; gmres also takes functions")
    return problem.finish(*solve(A, problem, validate.generator(rng)))


def solve(
    A: Operator, problem: Problem, rng: np.random.Generator
) -> tuple[TensorTrain, float, Stop | None]:
    """The best iterate, its residual, and why that is above the target, if it is."""
    solver = Amen(A, problem, rng)
    if problem.is_zero:
        return solver.best, 0.0, None
    b = problem.compact_rhs(rng)
    if problem.x0 is not None and problem.has_guess:
        start = problem.compact(problem.x0, rng, problem.caps)
    else:  # only its bases count: those of b see b, which random ones of a long train would not
        start = problem.compact(b, rng, [min(cap, 2) for cap in problem.caps])
    attempt = Attempt(A, b, start, problem.caps, rng)
    if problem.has_guess:
        solver.best, solver.residual = start, attempt.residual()
        if not problem.target < solver.residual < TRUSTED:
            solver.residual = solver.true_residual(start)
    else:
        attempt.psi.local[:] = 0
    solver.run(attempt)

    stop, adjoint = solver.stop(), None
    if stop is Stop.STAGNATED or (stop is Stop.STAGNATED_AT_MAX_RANK and solver.residual > FAR_OFF):
        with contextlib.suppress(TypeError):  # a LinearOperator may have no transpose
            adjoint = A.H
    if adjoint is not None:
        solver.by_normal_equations(adjoint, b, start)
    if problem.target < solver.residual < 1:
        solver.residual = solver.true_residual(solver.best)
    return solver.best.evaluate(), solver.residual, solver.stop()
