"""`gmres`: check the arguments, run the solver, report."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._base import validate
from .._base.types import Seed
from .._base.validate import check_shapes
from .._base.warnings import warn_of_miss
from .._rounding import methods
from .._rounding.measure import exact_norm
from .._rounding.staging import tamed
from .._tensors.expression import (
    Expression,
    as_expression,
    require_local,
)
from .._tensors.train import TensorTrain
from .solver import LinearMap, Solver, bounded_exp


@dataclass(frozen=True)
class SolveInfo:
    """What `gmres` achieved.

    Attributes
    ----------
    converged : bool
        Whether the true residual meets the tolerance.
    residual : float
        ‖b − A x‖ / ‖b‖, computed from the returned x.
    iterations : int
        The number of Krylov steps, over all restarts.
    residual_history : tuple of float
        The relative residual that each step predicted.
    rank_history : tuple of int
        The largest rank of each step's Krylov vector.
    """

    converged: bool
    residual: float
    iterations: int
    residual_history: tuple[float, ...]
    rank_history: tuple[int, ...]


def gmres(
    A: LinearMap,
    b: Expression,
    x0: Expression | None = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    restart: int | None = None,
    maxiter: int | None = None,
    M: LinearMap | None = None,
    method: methods.Method = "auto",
    rng: Seed = None,
    callback: Callable[[float], object] | None = None,
) -> tuple[TensorTrain, SolveInfo]:
    """Solve ``A @ x = b`` until ``norm(b - A @ x) <= max(rtol * norm(b), atol)``.

    The inequality is checked on the returned x, not on the recurrence's estimate. Krylov vectors
    are rounded the more loosely the further the residual has fallen.

    Parameters
    ----------
    A : TTOperator, KroneckerOperator or callable
        A callable takes a `TensorTrain` and returns a train or an expression.
    b : TensorTrain or Expression
    x0 : TensorTrain or Expression, optional
        The first guess; zero by default.
    rtol, atol : float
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
    require_local(as_expression(b, "b"), "gmres")
    if x0 is not None:
        require_local(as_expression(x0, "x0"), "gmres")
        check_shapes(x0.shape, b.shape, "solve with x0 and b of")
    rtol, atol = validate.tolerance(rtol, "rtol"), validate.tolerance(atol, "atol")
    restart = validate.integer(40 if restart is None else restart, "restart")
    maxiter = validate.integer(400 if maxiter is None else maxiter, "maxiter", 0)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, got {type(callback).__name__}")
    b = tamed(b, "b")
    solver = Solver(A, b, M, methods.parse(method), validate.generator(rng), callback)
    if x0 is not None:
        solver.dtype = np.promote_types(solver.dtype, x0.dtype)
        exact_norm(x0, "x0")  # names x0 if it holds NaN
    zero = TensorTrain.zeros(b.shape, dtype=solver.dtype)
    if solver.log_b == -math.inf:
        return zero, SolveInfo(True, 0.0, 0, (), ())
    target = max(rtol, bounded_exp(math.log(atol) - solver.log_b) if atol else 0.0)
    start = zero if x0 is None else x0.evaluate().astype(solver.dtype)
    x, residual, cause = solver.solve(start, target, restart, maxiter)
    if cause:
        warn_of_miss("gmres", cause, residual, rtol, atol, bounded_exp(solver.log_b), "residual")
    history = tuple(solver.residuals), tuple(solver.ranks)
    return x, SolveInfo(not cause, residual, len(solver.ranks), *history)
