"""`expm_multiply`: check the arguments, evolve, report."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, overload

import numpy as np

from ..._api import Expression, Operator, TensorTrain, TTOperator, log_norm
from ..._base import validate
from ..._base.stops import Stop
from ..._base.types import Array, Caps, Scalar, Seed
from ..._base.warnings import warn_of_miss
from ...sweeps import CanonicalTrain, ProjectedOperator
from ..shared.callbacks import Callback, Reporter
from ..shared.problem import check_square
from ..shared.trains import (
    bounded_exp,
    checked_expression,
    widened,
)
from .columns import Columns
from .journey import EvolveInfo, Journey, Settings
from .times import checked_line, checked_step


@overload
def expm_multiply(
    A: Operator,
    x: Expression,
    t: Scalar = ...,
    *,
    rtol: float | None = ...,
    atol: float = ...,
    max_rank: Caps | None = ...,
    dt: float | None = ...,
    rng: Seed = ...,
    callback: Callback | None = ...,
) -> tuple[TensorTrain, EvolveInfo]: ...
@overload
def expm_multiply(
    A: Operator,
    x: Expression,
    t: Sequence[Scalar] | Array,
    *,
    rtol: float | None = ...,
    atol: float = ...,
    max_rank: Caps | None = ...,
    dt: float | None = ...,
    rng: Seed = ...,
    callback: Callback | None = ...,
) -> tuple[list[TensorTrain], EvolveInfo]: ...
@overload
def expm_multiply(
    A: Operator,
    x: Operator,
    t: Scalar = ...,
    *,
    rtol: float | None = ...,
    atol: float = ...,
    max_rank: Caps | None = ...,
    dt: float | None = ...,
    rng: Seed = ...,
    callback: Callback | None = ...,
) -> tuple[TTOperator, EvolveInfo]: ...
@overload
def expm_multiply(
    A: Operator,
    x: Operator,
    t: Sequence[Scalar] | Array,
    *,
    rtol: float | None = ...,
    atol: float = ...,
    max_rank: Caps | None = ...,
    dt: float | None = ...,
    rng: Seed = ...,
    callback: Callback | None = ...,
) -> tuple[list[TTOperator], EvolveInfo]: ...
def expm_multiply(
    A: Operator,
    x: Expression | Operator,
    t: Scalar | Sequence[Scalar] | Array = 1.0,
    *,
    rtol: float | None = None,
    atol: float = 0.0,
    max_rank: Caps | None = None,
    dt: float | None = None,
    rng: Seed = None,
    callback: Callback | None = None,
) -> tuple[Any, EvolveInfo]:
    """exp(t A) x, with an estimated error of at most ``max(rtol * norm(result), atol)``.

    It chooses its method, steps and ranks for that tolerance over the whole way. A flow that is
    not unitary may amplify what a step cuts. The largest eigenvalue of the Hermitian part of t A
    bounds by how much, and the cuts are made finer by that factor.

    Parameters
    ----------
    A : TTOperator, KroneckerOperator, or a sum or product of those
        It need not be Hermitian.
    x : TensorTrain, Expression or any operator
        An operator gives a `TTOperator`, and the norm is then Frobenius's. From `TTOperator.eye`
        that is exp(t A) itself.
    t : number or sequence of numbers
        It may be complex: ``-1j * time`` gives the dynamics of a Hamiltonian. Several times must
        lie on one line through 0, in any order and on either side.
    rtol, atol : float, optional
        `rtol` is 1e-5 unless `atol` or `max_rank` is given.
    max_rank : int or sequence of int, optional
        As for `round`. With no tolerance it is the whole request, and there is no warning. The
        steps are then as accurate as the cap allows, down to 1e-5. See ``info.error``.
    dt : float, optional
        Take equal steps of TDVP, each at most this long in the size of t. A is not analysed, and
        the error from the length of the steps is not controlled. Tolerances govern only the cuts.
    rng : int, numpy.random.Generator or None
    callback : callable, optional
        Called after each step with the progress, which rises from 0 to 1. The logger
        ``"krptt.expm_multiply"`` reports the error and the rank too, at level INFO.
        If its one parameter is named ``intermediate_result``, it gets a record instead, with
        ``x``, ``rank`` and the time ``t``. It may raise `StopIteration` to get the result so far.
        A time that was not reached then gets the last state on its side of 0. Without `dt` there
        may be several passes, and ``t`` starts again with each.

    Returns
    -------
    y : TensorTrain or TTOperator, or a list with one per time
        Its norm may lie beyond the floating-point range.
    info : EvolveInfo

    Warns
    -----
    AccuracyWarning
        If the estimated error is above the tolerance, or the flow could amplify round-off past it.

    Examples
    --------
    >>> import numpy as np, krptt
    >>> X, d = np.array([[0.0, 1], [1, 0]]), 10
    >>> H = krptt.KroneckerOperator([{j: X, j + 1: X} for j in range(d - 1)], shape=[2] * d)
    >>> up = krptt.TensorTrain.from_vectors([[1, 0]] * d)
    >>> psi, info = krptt.expm_multiply(H, up, -0.5j, rng=0)
    >>> bool(np.isclose(krptt.vdot(up, psi), np.cos(0.5) ** (d - 1), atol=1e-5))
    True
    """
    if columns := Columns(A, x, max_rank) if isinstance(x, Operator) else None:
        A, x, max_rank = columns.operator, columns.train, None if max_rank is None else columns.caps
    x = checked_expression(x, "x", "expm_multiply")
    check_square(A, x.shape, "x")
    (last, parts), caps = checked_line(t), validate.rank_caps(max_rank, x.ndim)
    goal, step, generator = (
        validate.goal(rtol, atol, caps),
        checked_step(dt, last),
        validate.generator(rng),
    )
    restored = columns.restored if columns else lambda y: y
    settings = Settings(*goal, caps, step, generator, Reporter(callback), restored)
    dtype = np.promote_types((last * A).dtype, x.dtype)
    start = CanonicalTrain(widened(x, dtype), rtol=0, max_rank=caps, rng=generator)
    if x.charges:
        ProjectedOperator(A, start)  # it drops them unless A conserves them
    journey = Journey(A, start, last, parts, settings)
    info = journey.run()
    if journey.stop and journey.stop is not Stop.CALLBACK:
        cause, size = (
            journey.stop.text(dtype=dtype),
            bounded_exp(log_norm(journey.results[journey.worst])),
        )
        warn_of_miss("expm_multiply", cause, info.error, settings.rtol, settings.atol, size)
    found = [restored(journey.results[part]) for part in parts]
    return found[0] if validate.is_scalar(t) else found, info
