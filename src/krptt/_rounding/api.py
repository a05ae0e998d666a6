"""`round`: check the arguments, run a method, report."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace
from typing import Literal, overload

import numpy as np

from .._base import validate
from .._base.types import Ranks, Seed
from .._base.warnings import AccuracyWarning
from .._contraction.scaling import absorb, ldexp
from .._contraction.source import Source
from .._tensors.expression import Expression, as_expression, with_source
from .._tensors.train import TensorTrain
from . import methods
from .adaptive import round_to_tolerance
from .classical import round_classical
from .compiled import is_small, round_compiled
from .fixed import round_to_ranks
from .goal import Approximation, Goal
from .gram import round_by_gram
from .methods import SVD, Gram, Method, Options, PublishedKRP
from .norms import estimated_norm, relative_to_terms
from .plan import Attempt, make_plan
from .published import round_as_published


@dataclass(frozen=True)
class RoundInfo:
    """What `round` achieved.

    Attributes
    ----------
    error : float
        ‖x − y‖ / ‖x‖. The part lost in SVDs is exact and the part lost in sketching is
        estimated. It is never below the round-off.
    bond_errors : tuple of float
        The relative error made at each of the d − 1 inner bonds. They add in squares.
    norm : float
        ‖x‖; ``inf`` or 0 beyond the floating-point range.
    converged : bool
        Whether the tolerance was met. True if none was given.
    method : str
        The method that gave the result: "svd", "gram", "krp", "rand-orth",
        "orth-rand" or "published-krp".
    """

    error: float
    bond_errors: tuple[float, ...]
    norm: float
    converged: bool
    method: str


def _attempt(source: Source, goal: Goal, attempt: Attempt, rng: Seed) -> Approximation | None:
    method = attempt.method
    if attempt.compiled:
        return round_compiled(source, goal, by_gram=isinstance(method, Gram))
    if isinstance(method, SVD):
        return round_classical(source, goal)
    if isinstance(method, Gram):
        return round_by_gram(source, goal)
    generator = source.team.generator(rng)
    if goal.fixed:
        return round_to_ranks(source, goal, method, generator)
    if isinstance(method, PublishedKRP):
        return round_as_published(source, goal, method, generator)
    return round_to_tolerance(source, goal, method, generator, attempt.single, attempt.widest)


def _run(
    source: Source, goal: Goal, options: Options | None, rng: Seed
) -> tuple[Approximation, Options]:
    rtol = goal.rtol
    if goal.atol and (options is None or isinstance(options, Gram)):
        # A small source finds out for itself, and sooner.
        rtol = 1.0 if is_small(source) else max(rtol, relative_to_terms(source, goal.atol))
    for attempt in make_plan(source, goal, options, rtol):
        source.forget_scales()
        if result := _attempt(source, goal, attempt, rng):
            return result, attempt.method
    raise AssertionError("the last attempt of a plan always gives a result")


def _cause(y: TensorTrain, goal: Goal, bound: float, round_off: float, tolerance: float) -> str:
    capped = any(map(int.__eq__, y.ranks[1:-1], goal.caps[1:-1]))
    if capped and bound > y.ndim * round_off:
        return "max_rank is too small"
    if capped or round_off * math.sqrt(2 * y.ndim) > tolerance:
        return f"that is below the round-off of {y.dtype}, after any cancellation in x"
    return "the published stopping rule spent more than the tolerance"


def round_quietly(
    x: Expression, goal: Goal, options: Options | None, rng: Seed, name: str = "x"
) -> tuple[TensorTrain, RoundInfo, str]:
    """`round` on valid arguments. The string says why the tolerance was missed, if it was."""
    result, ran = with_source(x, name, lambda source: _run(source, goal, options, rng))
    cores, unit = result.cores, result.unit
    cores[result.center] = np.ascontiguousarray(cores[result.center])
    precision = absorb(cores, unit + result.exponent, result.center, x._team)
    round_off = max(result.round_off, precision * result.norm)
    tolerance = goal.tolerance(result.norm, unit)
    converged = goal.fixed or math.hypot(result.bound, round_off) <= tolerance * (1 + 1e-12)
    y, errors, total = x._as_result(cores), result.errors, math.hypot(*result.errors)
    if goal.measure and converged and result.estimated > max(total / 2, 10 * round_off):
        # That is good enough to stop by, but too rough to report: measure the difference.
        seed = 0 if isinstance(ran, SVD | Gram) else rng
        mantissa, exponent = estimated_norm(x - y, name, x._team.generator(seed))
        measured = ldexp(mantissa.real, exponent - unit)
        measured = min(measured, result.bound if goal.fixed else tolerance)
        errors, total = [error * measured / (total or 1) for error in errors], measured
    reference = max(result.norm, round_off) or 1.0
    info = RoundInfo(
        error=max(total, round_off) / reference,
        bond_errors=tuple(error / reference for error in errors),
        norm=ldexp(result.norm, unit),
        converged=converged,
        method=methods.name_of(ran),
    )
    return y, info, "" if converged else _cause(y, goal, result.bound, round_off, tolerance)


def _goal(
    ndim: int, rtol: float | None, atol: float, max_rank: Ranks | None, measure: bool
) -> Goal:
    relative = 0.0 if rtol is None else validate.tolerance(rtol, "rtol")
    absolute = validate.tolerance(atol, "atol")
    caps = validate.rank_caps(max_rank, ndim)
    if relative >= 1:
        # Every orthogonal projection meets this tolerance, so take the smallest.
        return Goal(1.0, 0.0, [1] * (ndim + 1), True, measure)
    fixed = rtol is None and not absolute and max_rank is not None
    return Goal(relative, absolute, caps, fixed, measure)


@overload
def round(
    x: Expression,
    *,
    rtol: float | None = ...,
    atol: float = ...,
    max_rank: Ranks | None = ...,
    method: Method = ...,
    rng: Seed = ...,
    full_output: Literal[False] = ...,
) -> TensorTrain: ...
@overload
def round(
    x: Expression,
    *,
    rtol: float | None = ...,
    atol: float = ...,
    max_rank: Ranks | None = ...,
    method: Method = ...,
    rng: Seed = ...,
    full_output: Literal[True],
) -> tuple[TensorTrain, RoundInfo]: ...
@overload
def round(
    x: Expression,
    *,
    rtol: float | None = ...,
    atol: float = ...,
    max_rank: Ranks | None = ...,
    method: Method = ...,
    rng: Seed = ...,
    full_output: bool,
) -> TensorTrain | tuple[TensorTrain, RoundInfo]: ...
def round(
    x: Expression,
    *,
    rtol: float | None = None,
    atol: float = 0.0,
    max_rank: Ranks | None = None,
    method: Method = "auto",
    rng: Seed = None,
    full_output: bool = False,
) -> TensorTrain | tuple[TensorTrain, RoundInfo]:
    """A train y of low rank with ``norm(x - y) <= max(rtol * norm(x), atol)``.

    The inequality always holds for "svd" and "gram", and in all but 1 of 10,000 runs for "auto"
    and "krp". With no tolerance and no `max_rank`, x is rounded to the precision of its dtype.

    Parameters
    ----------
    x : TensorTrain or Expression
        It is never changed. The cores of an expression are formed only if they are small.
    rtol, atol : float, optional
        Relative and absolute tolerance in the Frobenius norm, for the whole tensor.
    max_rank : int or sequence of int, optional
        An upper limit for every inner bond, or one for each of the d − 1.
    method : {"auto", "svd", "gram", "krp", "rand-orth", "orth-rand"} or options object
        "auto" picks among the next three by a cost model. See `SVD`, `Gram`, `KRP`, `RandOrth`,
        `OrthRand` and `PublishedKRP` for the options.
    rng : int, numpy.random.Generator or None
        The source of randomness. The same seed and thread count give the same bits.
    full_output : bool
        Also return a `RoundInfo`. This can cost one more sketch of x, but never changes y.

    Returns
    -------
    y : TensorTrain
    info : RoundInfo
        Only with `full_output`.

    Warns
    -----
    AccuracyWarning
        If `max_rank` or round-off puts a given tolerance out of reach.

    References
    ----------
    H. Al Daas, G. Ballard, L. Grigori, M. Martinez Aguilar, A. K. Saibaba and B. D. Verma,
    "Adaptive Randomized Tensor Train Rounding using Khatri-Rao Products", 2025.

    Examples
    --------
    >>> import krptt
    >>> x = krptt.TensorTrain.random([6] * 4, 3, rng=0)
    >>> y = krptt.round(x + 2 * x, rtol=1e-10)
    >>> y.ranks
    (1, 3, 3, 3, 1)
    >>> krptt.norm(y - 3 * x) <= 1e-10 * krptt.norm(3 * x)
    True
    """
    x = as_expression(x, "x")

    def check() -> tuple[Goal, Options | None]:
        if rng is not None and not (type(rng) is int and rng >= 0):
            validate.generator(rng)
        return _goal(x.ndim, rtol, atol, max_rank, bool(full_output)), methods.parse(method)

    goal, options = x._team.together(check, same=repr)
    y, info, cause = round_quietly(x, goal, options, rng)
    if not info.converged:
        if rtol is None and not goal.atol:
            info = replace(info, converged=True)
        else:
            warnings.warn(
                f"round reached a relative error of about {info.error:.2g}, "
                f"not rtol={goal.rtol:.2g}, atol={goal.atol:.2g}: {cause}",
                AccuracyWarning,
                stacklevel=2,
            )
    return (y, info) if full_output else y
