"""`gmres`: check the arguments, run the solver, report."""

from __future__ import annotations

import functools
import math

import numpy as np

from ..._base import validate
from ..._base.precision import epsilon
from ..._base.stops import Stop
from ..._base.types import Caps, Seed
from ..._contraction.sketches.probe import MIN_SAFETY
from ..._rounding.front.measure import estimated_norm
from ..._rounding.front.staging import with_rounded_factors
from ..._rounding.sweep import options as methods
from ..._tensors.forming.merging import merged
from ..._tensors.lowering.sizes import size_of
from ..._tensors.nodes.expression import Expression
from ..._tensors.nodes.operator import Operator
from ..._tensors.operators.kronecker import KroneckerOperator
from ..._tensors.trains.combinations import team_of
from ..._tensors.trains.like import zeros_like
from ..._tensors.trains.train import TensorTrain
from ..shared.callbacks import Callback
from ..shared.problem import Map, Problem, SolveInfo
from ..shared.trains import bounded_exp
from .cycles import FullSpace, LinearMap, Solver, as_function, check_map
from .problem import TeamProblem
from .subspaces import Subspaces

# Up to this many multiply-adds, a residual from small bases is computed again in full. Beyond it
# a sketch of the full one confirms it, to within its safety factor.
FULL_CHECK = 1e11

DEFAULT_STEPS, DEFAULT_RESTART = 400, 40


def _keeping_ranks(M: LinearMap | None, function: Map | None) -> Map | None:
    """A single Kronecker product keeps the ranks, so forming its result costs nothing."""
    if function and isinstance(M, KroneckerOperator) and len(M._plain) == 1:
        return lambda v: function(v).evaluate()
    return function


def _in_small_bases(
    problem: Problem,
    A: LinearMap,
    M: LinearMap | None,
    x: TensorTrain,
    restart: int,
    options: methods.Choice,
    rng: np.random.Generator,
) -> tuple[TensorTrain, float, Stop | None] | None:
    """As `Solver.solve`, for as long as small bases pay; None if they never do."""
    operators = [item for item in (A, M) if isinstance(item, KroneckerOperator)]
    if len(operators) != 1 + (M is not None) or operators[0] is not A:
        return None
    b = problem.compact(problem.b, rng)
    spaces = Subspaces([b, x], operators, problem.dtype)
    if not spaces.bases:
        return None
    maps = [functools.partial(spaces.apply, operator) for operator in operators]
    preconditioner = _keeping_ranks(M, None if M is None else maps[1])
    full_space = FullSpace(spaces.in_full_space, None if M is None else as_function(M, "M"))
    solver = Solver(problem, spaces.inside(b), maps[0], preconditioner, options, rng, full_space)
    small, residual, stop = solver.solve(spaces.inside(x), restart, spaces.still_pay)
    x = spaces.in_full_space(small)
    whole = problem.b - operators[0] @ x
    if sum(x.shape) * size_of(whole).rank ** 3 > FULL_CHECK * x.ndim:
        sketched = bounded_exp(estimated_norm(whole, "b - A @ x", rng).log() - problem.log_b)
        if sketched <= MIN_SAFETY * residual:
            return x, residual, stop
    return x, problem.relative(whole), stop


def gmres(
    A: LinearMap,
    b: Expression,
    x0: Expression | None = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    max_rank: Caps | None = None,
    restart: int | None = None,
    maxiter: int | None = None,
    M: LinearMap | None = None,
    method: methods.Method = "auto",
    rng: Seed = None,
    callback: Callback | None = None,
) -> tuple[TensorTrain, SolveInfo]:
    """Solve ``A @ x = b`` until ``norm(b - A @ x) <= max(rtol * norm(b), atol)``.

    The inequality is checked on the returned x, not on the recurrence's estimate. Krylov vectors
    are rounded the more loosely the further the residual has fallen. It needs a good
    preconditioner; without one, use `amen`.

    If A and M are `KroneckerOperator` objects, a mode on which they have few factors is held in a
    small basis that grows with the steps, so that its size hardly matters.

    Parameters
    ----------
    A : TTOperator, KroneckerOperator or callable
        A callable takes a `TensorTrain` and returns a train or an expression.
    b : TensorTrain or Expression
        If it is distributed, so is x. The call is then collective, and takes no `TTOperator`.
    x0 : TensorTrain or Expression, optional
        The first guess; zero by default.
    rtol, atol : float
    max_rank : int or sequence of int, optional
        As for `round`, on x. Krylov vectors get four times as much, plus 16.
    restart : int, optional
        Krylov steps between restarts; 40 by default.
    maxiter : int, optional
        Krylov steps in all, not restart cycles; 400 by default.
    M : TTOperator, KroneckerOperator or callable, optional
        An approximate inverse of A, applied from the right.
    method : str or options object
        The rounding method, as for `round`.
    rng : int, numpy.random.Generator or None
        Used with every method, because inner products are sketched.
    callback : callable, optional
        Called after each step with the predicted relative residual. The logger
        ``"krptt.gmres"`` reports the same, and the ranks, at level INFO.
        If its one parameter is named ``intermediate_result``, it gets a record instead, with
        ``x``, ``rank`` and ``residual``. It may raise `StopIteration` to get the result so far.
        Over MPI all processes then stop, and all or none must read ``x``.

    Returns
    -------
    x : TensorTrain
        The iterate with the smallest true residual.
    info : SolveInfo

    Warns
    -----
    AccuracyWarning
        If the tolerance is not met.

    Examples
    --------
    >>> import numpy as np, krptt
    >>> T = 3 * np.eye(8) - np.eye(8, k=1) - np.eye(8, k=-1)
    >>> A = krptt.KroneckerOperator([[T, None, None], [None, T, None], [None, None, T]])
    >>> b = krptt.TensorTrain.ones((8, 8, 8))
    >>> x, info = krptt.gmres(A, b, rtol=1e-8)
    >>> info.converged and krptt.norm(b - A @ x) <= 1e-8 * krptt.norm(b)
    True
    """
    settings = rtol, atol, max_rank, DEFAULT_STEPS if maxiter is None else maxiter, callback

    def checked() -> tuple[int, methods.Choice, list[str]]:
        check_map(A, "A")
        if M is not None:
            check_map(M, "M")
        kinds = [type(item).__name__ for item in (A, M, x0)]
        return (
            validate.integer(DEFAULT_RESTART if restart is None else restart, "restart"),
            methods.parse(method),
            kinds,
        )

    team = team_of(b, x0)
    steps, options, _ = team.together(checked, same=lambda found: found)
    problem, generator = TeamProblem(b, x0, *settings, [A, M]), team.generator(rng)
    operator, preconditioner = as_function(A, "A"), None if M is None else as_function(M, "M")
    zero = zeros_like(problem.b, b.dtype)
    sample = operator(preconditioner(zero) if preconditioner else zero)
    if epsilon(sample.dtype) < epsilon(problem.dtype):  # a function's precision shows only now
        problem = TeamProblem(b, x0, *settings, [sample])
    problem.dtype = np.promote_types(problem.dtype, sample.dtype)
    problem.b = with_rounded_factors(problem.b, "b")
    if isinstance(A, Operator):
        A = team.together(functools.partial(merged, A, problem.dtype, products=False))
        operator = as_function(A, "A")
    if isinstance(M, Operator):
        M = team.together(functools.partial(merged, M, problem.dtype, products=False))
        preconditioner = as_function(M, "M")
    x = zero.astype(problem.dtype)
    if problem.is_zero:
        return problem.finish(x, 0.0, None)
    if problem.x0 is not None:
        x = problem.compact(problem.x0, generator, problem.caps)
    found = _in_small_bases(problem, A, M, x, steps, options, generator)
    x, residual, stop = found or (x, math.inf, None)
    if residual > problem.target and not stop:
        keeping = _keeping_ranks(M, preconditioner)
        solver = Solver(problem, problem.b, operator, keeping, options, generator)
        x, residual, stop = solver.solve(x, steps, lambda _: True)
    stop = stop if residual > problem.target or problem.is_stopped else None
    return problem.finish(x, residual, stop, _advice(stop, M))


def _advice(stop: Stop | None, M: LinearMap | None) -> str:
    restart = ": try a larger restart" if stop is Stop.STAGNATED else ""
    is_slow = stop in (Stop.STAGNATED, Stop.MAXITER) and M is None
    return restart + ("; it has no preconditioner: pass M, or use amen" if is_slow else "")
