"""`expm_multiply`: check the arguments, evolve, report."""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np

from ..._api import Expression, Operator, TensorTrain, TTOperator, log_norm
from ..._base import validate
from ..._base.public import Public
from ..._base.stops import Stop
from ..._base.types import Array, Caps, Scalar, Seed
from ..._base.warnings import warn_of_miss
from ...sweeps import CanonicalTrain, ProjectedOperator
from ..shared.problem import Callback, check_square, checked_callback
from ..shared.trains import (
    bounded_exp,
    checked_expression,
    is_capped,
    take_exponent,
    times_exp,
    widened,
)
from .columns import Columns
from .evolution import Evolution
from .flow import Flow

# Times may lie this far off their line, relative to the furthest: round-off in making them.
OFF_LINE = 1e-12


@dataclass(frozen=True)
class EvolveInfo(metaclass=Public):
    """What `expm_multiply` achieved.

    Attributes
    ----------
    converged : bool
        Whether the error is confirmed to meet the tolerance.
    error : float
        The estimated error over the norm of the result; the largest, if there are several times.
    steps : int
        The number of time steps that gave the result.
    rank_history : tuple of int
        The largest rank after each of them.
    method : str
        "dense", "tdvp", "taylor" or "rational"; joined by "+" if one took over from another.
        It is empty if there was nothing to do.
    """

    converged: bool
    error: float
    steps: int
    rank_history: tuple[int, ...]
    method: str = ""


def _line(t: Any) -> tuple[complex, list[float]]:
    """The time that is furthest from 0, and each as a part of it, from −1 to 1."""
    given = [t] if validate.is_scalar(t) else validate.sequence(t, "t", "numbers")
    if not given or not all(map(validate.is_scalar, given)):
        raise TypeError(f"t must be a number, or a sequence of at least one, got {t!r}")
    times = [complex(time) if np.iscomplexobj(time) else float(time) for time in given]
    if not all(map(cmath.isfinite, times)):
        raise ValueError(f"t must be finite, got {t}")
    last = max(times, key=abs)
    last = complex(last) if any(isinstance(time, complex) for time in times) else last
    parts = [math.copysign(abs(time) / abs(last or 1), (time / (last or 1)).real) for time in times]
    if any(
        abs(time - part * last) > OFF_LINE * abs(last)
        for time, part in zip(times, parts, strict=True)
    ):
        raise ValueError(f"t must lie on one line through 0, got {validate.brief(times)}")
    return last, parts


def _rays(parts: list[float], report: Callback) -> Iterator[tuple[float, list[float], Callback]]:
    """For each side of 0 its furthest part, its parts from 0 outwards, and its own progress."""
    whole, done = max(parts) - min(0.0, *parts), 0.0
    for sign in (1, -1):
        if side := sorted({part for part in parts if sign * part > 0}, key=abs):
            share = abs(side[-1]) / whole
            yield side[-1], side, lambda way, a=done, b=share: report(min(a + b * way, 1.0))  # type: ignore[misc]
            done += share


def _evolved(
    A: Operator,
    start: CanonicalTrain,
    parts: list[float],
    tolerances: tuple[float, float],
    caps: list[int],
    rng: np.random.Generator,
    report: Callback,
) -> tuple[dict[float, TensorTrain], EvolveInfo, Stop | None, float]:
    """exp(part · A) `start` for each part, the report, and why and at which part it misses."""
    results, exponent = dict.fromkeys(parts, start.to_train()), take_exponent(start)
    (rtol, atol), log_x = tolerances, (log_rest := start.normalize()) + exponent * math.log(2)

    def allowed(growth: float) -> float:
        return max(rtol, bounded_exp(math.log(atol) - log_x - growth) if atol else 0.0)

    x, error, ranks, methods = start.to_train(), start.error, list[int](), list[str]()
    has_cap = any(cap < validate.BLAS_MAX for cap in caps[1:-1])
    stop, worst = Stop.MAX_RANK if has_cap and error > allowed(0.0) else None, max(parts)
    for end, side, progress in _rays(parts, report) if log_x > -math.inf else ():
        flow, stops = Flow(A if end == 1 else end * A, x, rng), [part / end for part in side]
        evolution = Evolution(flow, stops, allowed, caps, start.error, progress)
        run, missed, cause = evolution.confirmed()
        for part, (unit, growth) in zip(side, run.results, strict=True):
            results[part] = times_exp(unit, log_rest + growth, exponent)
        if end == 1 or (cause and not stop):
            stop, worst = cause, end
        error, ranks = missed if end == 1 else max(error, missed), ranks + run.ranks
        methods += run.methods[run.methods[:1] == methods[-1:] :]
    is_far = stop and error > allowed(0.0) / 2
    if is_far and (is_capped(results[worst], caps) or is_capped(x, caps) or 1 < max(caps) in ranks):
        stop = Stop.MAX_RANK
    info = EvolveInfo(not stop, error, len(ranks), tuple(ranks), "+".join(methods))
    return results, info, stop, worst


@overload
def expm_multiply(
    A: Operator,
    x: Expression,
    t: Scalar = ...,
    *,
    rtol: float = ...,
    atol: float = ...,
    max_rank: Caps | None = ...,
    rng: Seed = ...,
    callback: Callback | None = ...,
) -> tuple[TensorTrain, EvolveInfo]: ...
@overload
def expm_multiply(
    A: Operator,
    x: Expression,
    t: Sequence[Scalar] | Array,
    *,
    rtol: float = ...,
    atol: float = ...,
    max_rank: Caps | None = ...,
    rng: Seed = ...,
    callback: Callback | None = ...,
) -> tuple[list[TensorTrain], EvolveInfo]: ...
@overload
def expm_multiply(
    A: Operator,
    x: Operator,
    t: Scalar = ...,
    *,
    rtol: float = ...,
    atol: float = ...,
    max_rank: Caps | None = ...,
    rng: Seed = ...,
    callback: Callback | None = ...,
) -> tuple[TTOperator, EvolveInfo]: ...
@overload
def expm_multiply(
    A: Operator,
    x: Operator,
    t: Sequence[Scalar] | Array,
    *,
    rtol: float = ...,
    atol: float = ...,
    max_rank: Caps | None = ...,
    rng: Seed = ...,
    callback: Callback | None = ...,
) -> tuple[list[TTOperator], EvolveInfo]: ...
def expm_multiply(
    A: Operator,
    x: Expression | Operator,
    t: Scalar | Sequence[Scalar] | Array = 1.0,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    max_rank: Caps | None = None,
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
    rtol, atol : float
    max_rank : int or sequence of int, optional
        As for `round`.
    rng : int, numpy.random.Generator or None
    callback : callable, optional
        Called after each step with the progress, which rises from 0 to 1. The logger
        ``"krptt.expm_multiply"`` reports the error and the rank too, at level INFO.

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
    (last, parts), caps = _line(t), validate.rank_caps(max_rank, x.ndim)
    rtol, atol = validate.tolerance(rtol, "rtol"), validate.tolerance(atol, "atol")
    report, generator, whole = checked_callback(callback), validate.generator(rng), last * A
    dtype = np.promote_types(whole.dtype, x.dtype)
    start = CanonicalTrain(widened(x, dtype), rtol=0, max_rank=caps, rng=generator)
    if x.charges:
        ProjectedOperator(A, start)  # it drops them unless A conserves them
    results, info, stop, worst = _evolved(
        whole, start, parts, (rtol, atol), caps, generator, report
    )
    if stop:
        cause, size = stop.text(dtype=dtype), bounded_exp(log_norm(results[worst]))
        warn_of_miss("expm_multiply", cause, info.error, rtol, atol, size)
    found = [columns.restored(results[p]) if columns else results[p] for p in parts]
    return found[0] if validate.is_scalar(t) else found, info
