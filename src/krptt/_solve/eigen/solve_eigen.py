"""`eigsh`: check the arguments, search, report."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from typing import Literal

import numpy as np

from ..._api import Expression, Operator, TensorTrain, estimate_norm, linear_combination
from ..._base import validate
from ..._base.memory import require_memory
from ..._base.precision import round_off
from ..._base.ranks import parameter_count
from ..._base.stops import Stop
from ..._base.types import Array, Caps, DType, Integer, Seed
from ..._base.warnings import warn_of_miss
from ...sweeps import CanonicalTrain, ProjectedOperator
from ..shared.callbacks import Callback, IntermediateResult, Reporter
from ..shared.problem import ROUND_OFF, SolveInfo, check_square
from ..shared.trains import (
    checked_expression,
    full_ranks,
    named_log_norm,
    swept,
    swept_amplification,
    times_exp,
)
from .request import EigenRequest
from .search import lowest_pairs

logger = logging.getLogger("krptt.eigsh")


DEFAULT_SWEEPS = 100
# Rounding an operator spoils its symmetry a little: by its tolerance, but not by more than this.
MOST_ASYMMETRY = 1e-3


def _guesses(x0: object) -> list[Expression]:
    given = [] if x0 is None else list(x0) if isinstance(x0, list | tuple) else [x0]
    guesses = [checked_expression(x, "x0", "eigsh") for x in given]
    for x in guesses:
        validate.check_shapes(x.shape, guesses[0].shape, "take as x0 trains of")
    return guesses


def _shape(A: Operator, guesses: list[Expression]) -> tuple[int, ...]:
    shape = guesses[0].shape if guesses else getattr(A, "input_shape", ())
    check_square(A, shape, "x0")
    validate.require_sizes(shape, "A")
    return shape


def _check_count(count: int, shape: tuple[int, ...], caps: list[int], dtype: DType) -> None:
    if count > math.prod(shape):
        raise ValueError(f"k must be at most the size {math.prod(shape)} of A, got {count}")
    if count > min(caps[1:-1], default=count):
        raise ValueError(f"max_rank must be at least k = {count}, got {min(caps[1:-1])}")
    # Each vector has ranks of at least k, and the local iteration holds ten cores for each.
    ranks = [min(count, full) for full in full_ranks(shape)]
    core = max(a * n * b for a, n, b in zip(ranks, shape, ranks[1:], strict=False))
    size = count * (10 * core + parameter_count(ranks, shape)) * dtype.itemsize
    require_memory(size, f"k = {count}", "ask for fewer values")


def _check_hermitian(A: Operator, shape: tuple[int, ...], dtype: DType, rtol: float) -> None:
    """By a sketch of A and of its adjoint on a product state, so that its cost is linear in A.

    The residual shows what it misses.
    """
    noise = max(ROUND_OFF * round_off(A.dtype, len(shape), worst=True), rtol)
    log_size = swept_amplification(A, shape, dtype)
    try:
        adjoint = (A := swept(A, shape, dtype)).H
    except TypeError:
        raise TypeError("A needs rmatvec in each LinearOperator factor, for its symmetry") from None
    psi = CanonicalTrain(TensorTrain.random(shape, 1, dtype=A.dtype, rng=0))
    psi.normalize()
    x = times_exp(psi.to_train(), -log_size if log_size > -math.inf else 0.0)
    if estimate_norm(A @ x - adjoint @ x, rng=0) > noise:
        raise ValueError("A is not Hermitian; if it is meant to be, pass (A + A.H) / 2")


def _check_search(search: object, guesses: list[Expression]) -> None:
    if not isinstance(search, bool | np.bool_):
        raise TypeError(f"search must be True or False, got {search!r}")
    if not (search or guesses):
        raise ValueError("search=False needs an x0 that is not zero, for the sweeps to start from")


def _sector(A: Operator, guesses: list[Expression]) -> TensorTrain | None:
    """A train of low rank with the charges of the guesses, if they have any."""
    if not any(x.charges for x in guesses):
        return None
    if not linear_combination(guesses, [1] * len(guesses)).charges:
        raise ValueError("x0 has trains in different sectors, or with and without charges")
    psi = CanonicalTrain(next(x for x in guesses if x.charges), max_rank=1)
    ProjectedOperator(A, psi)
    if not (x := psi.to_train()).charges:
        raise ValueError(
            "A does not conserve the charges of x0; x0.with_charges(None) drops them. If rounding "
            "has made A mix sectors, round A.with_charges(...) instead, which keeps them"
        )
    return x


def eigsh(
    A: Operator,
    k: Integer = 1,
    *,
    which: Literal["SA", "LA"] = "SA",
    x0: Expression | Sequence[Expression] | None = None,
    rtol: float | None = None,
    atol: float = 0.0,
    max_rank: Caps | None = None,
    maxiter: int | None = None,
    search: bool = True,
    rng: Seed = None,
    callback: Callback | None = None,
) -> tuple[Array, list[TensorTrain], SolveInfo]:
    """The k lowest or highest eigenpairs of a Hermitian operator, by DMRG.

    It finds the ranks itself, and stops when ``norm(A @ x - value * x)`` is at most
    ``max(rtol * abs(value), atol)`` for each returned x, computed afresh. That proves an eigenvalue
    so near. No method can prove that none lies beyond it. To make that unlikely, it first grows a
    start that is free of domains, and searches from it at a low rank with vectors to spare.

    Parameters
    ----------
    A : TTOperator, KroneckerOperator, or a sum or product of those
    k : int
        Degenerate values count as often as they occur.
    which : {"SA", "LA"}
        The smallest or the largest values, with their signs.
    x0 : TensorTrain, Expression or a list of those, optional
        Guesses. They compete with that start, so one in a wrong sector does no harm. But if they
        have charges, all stays in their sector, and A must conserve those.
    rtol, atol : float, optional
        `rtol` is 1e-5 unless `atol` or `max_rank` is given. An eigenvalue at zero needs `atol`.
    max_rank : int or sequence of int, optional
        As for `round`. The k vectors share all cores but one, so they need more rank than one does.
        With no tolerance, it stops once the values have settled at this cap or the residual is
        below 1e-5, and does not warn. ``info.residual`` is then estimated by a sketch.
    maxiter : int, optional
        Sweeps after that search; 100 by default.
    search : bool
        False leaves the search out, and sweeps from `x0` alone. That resumes an earlier run.
    rng : int, numpy.random.Generator or None
    callback : callable, optional
        Called after each sweep with its estimated relative residual. The logger ``"krptt.eigsh"``
        reports the same, the value and the rank, at level INFO.
        If its one parameter is named ``intermediate_result``, it gets a record instead, with
        the list ``x``, ``values``, ``rank`` and ``residual``. It may raise `StopIteration` to
        get the result so far.

    Returns
    -------
    values : ndarray
        From the most extreme one inwards.
    vectors : list of TensorTrain
        Orthonormal.
    info : SolveInfo

    Warns
    -----
    AccuracyWarning
        If the tolerance is not met.

    Examples
    --------
    >>> import numpy as np, krptt
    >>> X, Z, d = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1]), 20
    >>> terms = [{j: -X, j + 1: X} for j in range(d - 1)] + [{j: -Z} for j in range(d)]
    >>> values, vectors, info = krptt.eigsh(krptt.KroneckerOperator(terms, shape=[2] * d), rng=0)
    >>> bool(np.isclose(values[0], 1 - 1 / np.sin(np.pi / (4 * d + 2)), rtol=1e-8))
    True
    """
    given = _guesses(x0)
    shape, count = _shape(A, given), validate.integer(k, "k")
    dtype = np.result_type(A.dtype, *(x.dtype for x in given))
    _check_count(count, shape, caps := validate.rank_caps(max_rank, len(shape)), dtype)
    if which not in ("SA", "LA"):
        raise ValueError(f"which must be 'SA' or 'LA', got {which!r}")
    relative, absolute, is_cap_alone = validate.goal(rtol, atol, caps)
    sweeps = validate.integer(DEFAULT_SWEEPS if maxiter is None else maxiter, "maxiter")
    progress, generator = Reporter(callback), validate.generator(rng)
    asymmetry = validate.DEFAULT_RTOL if rtol is None else min(relative, MOST_ASYMMETRY)
    _check_hermitian(A, shape, dtype, asymmetry)
    sector = _sector(A, given)
    guesses = [
        x if sector else x.with_charges(None) for x in given if named_log_norm(x, "x0") > -math.inf
    ]
    _check_search(search, guesses)
    sign, history, ranks = 1 if which == "SA" else -1, list[float](), list[int]()
    levels = list[tuple[float, ...]]()

    def report(values: Array, residual: float, psi: CanonicalTrain) -> None:
        levels.append(tuple((sign * values).tolist()))
        history.append(residual)
        ranks.append(rank := max(psi.ranks))
        text = "sweep %d: value %.12g, residual %.2e, rank %d"
        logger.info(text, len(ranks), levels[-1][0], residual, rank)

        def record() -> IntermediateResult:
            saved, found = psi.copy(), (sign * values).astype(np.finfo(dtype).dtype)
            return IntermediateResult(
                lambda: list(map(saved.to_train, range(count))),
                values=found,
                rank=rank,
                residual=residual,
            )

        progress(residual, record)

    request = EigenRequest(count, relative, absolute, caps, sweeps, is_cap_alone, bool(search))
    like = sector or TensorTrain.ones(shape)
    found = lowest_pairs(A if sign > 0 else -A, like, dtype, request, guesses, generator, report)
    if found.stop and found.stop is not Stop.CALLBACK:
        worst = int(np.argmax(found.residuals - request.targets(found.values)))
        size = abs(float(found.values[worst])) or 1.0
        cause = found.stop.text(dtype=dtype, maxiter=sweeps)
        warn_of_miss(
            "eigsh", cause, found.residuals[worst] / size, relative, absolute, size, "residual"
        )
    histories = tuple(history), tuple(ranks), tuple(levels)
    info = SolveInfo(not found.stop, found.relative, len(ranks), *histories)
    return (sign * found.values).astype(np.finfo(dtype).dtype), found.vectors, info
