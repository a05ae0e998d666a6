"""`round`: check the arguments, run a method, report."""

from __future__ import annotations

import math
from dataclasses import astuple, replace
from typing import Literal, overload

from ..._base import validate
from ..._base.report import RoundInfo
from ..._base.stops import Stop
from ..._base.types import Caps, Integer, Seed
from ..._base.warnings import warn_of_miss, warn_of_missed_cutoff
from ..._kernels.threads.team import SOLO
from ..._tensors.forming.entries import as_tensor, operator_like
from ..._tensors.nodes.expression import Expression, as_expression
from ..._tensors.nodes.operator import Operator
from ..._tensors.operators.tt_operator import TTOperator
from ..._tensors.trains.train import TensorTrain
from ..sweep import options as methods
from ..sweep.options import Choice, Method
from ..sweep.request import Request
from .operators import entry_by_entry, exact_info
from .staging import round_in_stages


def checked_request(
    ndim: int,
    rtol: float | None,
    atol: float,
    max_rank: Caps | None,
    measure: bool,
    cutoff: float | None = None,
) -> Request:
    part = 0.0 if cutoff is None else validate.cutoff(cutoff, rtol, atol)
    relative = part**0.5 if rtol is None else validate.tolerance(rtol, "rtol")
    absolute = validate.tolerance(atol, "atol")
    caps = validate.rank_caps(max_rank, ndim)
    if relative >= 1:
        # Every orthogonal projection meets this tolerance, so take the smallest.
        return Request(1.0, 0.0, [1] * (ndim + 1), True, measure)
    if cutoff is not None:
        return Request(math.sqrt(part * max(ndim - 1, 1)), 0.0, caps, False, measure, cutoff=part)
    fixed = rtol is None and not absolute and max_rank is not None
    return Request(relative, absolute, caps, fixed, measure)


@overload
def round(
    x: Expression,
    *,
    rtol: float | None = ...,
    atol: float = ...,
    cutoff: float | None = ...,
    max_rank: Caps | None = ...,
    center: Integer | None = ...,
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
    cutoff: float | None = ...,
    max_rank: Caps | None = ...,
    center: Integer | None = ...,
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
    cutoff: float | None = ...,
    max_rank: Caps | None = ...,
    center: Integer | None = ...,
    method: Method = ...,
    rng: Seed = ...,
    full_output: bool,
) -> TensorTrain | tuple[TensorTrain, RoundInfo]: ...
@overload
def round(
    x: Operator,
    *,
    rtol: float | None = ...,
    atol: float = ...,
    cutoff: float | None = ...,
    max_rank: Caps | None = ...,
    center: Integer | None = ...,
    method: Method = ...,
    rng: Seed = ...,
    full_output: Literal[False] = ...,
) -> TTOperator: ...
@overload
def round(
    x: Operator,
    *,
    rtol: float | None = ...,
    atol: float = ...,
    cutoff: float | None = ...,
    max_rank: Caps | None = ...,
    center: Integer | None = ...,
    method: Method = ...,
    rng: Seed = ...,
    full_output: Literal[True],
) -> tuple[TTOperator, RoundInfo]: ...
@overload
def round(
    x: Operator,
    *,
    rtol: float | None = ...,
    atol: float = ...,
    cutoff: float | None = ...,
    max_rank: Caps | None = ...,
    center: Integer | None = ...,
    method: Method = ...,
    rng: Seed = ...,
    full_output: bool,
) -> TTOperator | tuple[TTOperator, RoundInfo]: ...
def round(
    x: Expression | Operator,
    *,
    rtol: float | None = None,
    atol: float = 0.0,
    cutoff: float | None = None,
    max_rank: Caps | None = None,
    center: Integer | None = None,
    method: Method = "auto",
    rng: Seed = None,
    full_output: bool = False,
) -> TensorTrain | TTOperator | tuple[TensorTrain | TTOperator, RoundInfo]:
    """A train y of low rank with ``norm(x - y) <= max(rtol * norm(x), atol)``.

    The inequality always holds for "svd" and "gram", and in all but 1 of 10,000 runs for "auto"
    and "krp". With no tolerance and no `max_rank`, x is rounded to the precision of its dtype.

    With no tolerance, an operator that has a `KroneckerOperator` in it keeps every matrix element
    to the round-off of its terms, if `max_rank` allows. A tolerance is in the Frobenius norm,
    which cannot see a projector on one state of a long chain.

    Parameters
    ----------
    x : TensorTrain, Expression or any operator
        It is never changed. The cores of an expression are formed only if they are small, and
        nested products are rounded in stages. An operator is rounded as the train of its entries.
        Charges are kept, those of an operator too.
    rtol, atol : float, optional
        Relative and absolute tolerance in the Frobenius norm, for the whole tensor.
    cutoff : float, optional
        In place of `rtol` and `atol`: the part of the squared norm that each cut may discard, as
        in ITensor. What one cut leaves unused does not go to another.
    max_rank : int or sequence of int, optional
        An upper limit for every inner bond, one for each of the d − 1, or d + 1 as in `ranks`.
        A limit may be a whole float, or ``numpy.inf`` for none.
    center : int, optional
        Make the cores orthonormal on both sides of this mode. A negative one counts from the end.
        Most sweeps end on the last mode, so −1 mostly costs next to nothing.
    method : {"auto", "svd", "gram", "krp", "rand-orth", "orth-rand"} or options object
        "auto" picks among the next three by a cost model. See `SVD`, `Gram`, `KRP`, `RandOrth`,
        `OrthRand` and `PublishedKRP` for the options.
    rng : int, numpy.random.Generator or None
        The source of randomness. The same seed and thread count give the same bits.
    full_output : bool
        Also return a `RoundInfo`. This can cost one more sketch of x, but never changes y.

    Returns
    -------
    y : TensorTrain, or a TTOperator if x is an operator
    info : RoundInfo
        Only with `full_output`.

    Warns
    -----
    AccuracyWarning
        If `max_rank` or round-off puts a given tolerance out of reach, or if it lies so near the
        error at `max_rank` that it cannot be confirmed at a moderate cost.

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

    def check() -> tuple[Request, Choice, int | None]:
        if rng is not None and not (type(rng) is int and rng >= 0):
            validate.generator(rng)
        request = checked_request(x.ndim, rtol, atol, max_rank, bool(full_output), cutoff)
        mode = None if center is None else validate.mode(center, x.ndim, "center")
        return request, methods.parse(method), mode

    team = SOLO if isinstance(x, Operator) else as_expression(x, "x")._team
    request, options, mode = team.together(check, same=lambda found: (astuple(found[0]), found[1:]))
    has_tolerance = rtol is not None or cutoff is not None or request.atol > 0
    if isinstance(x, Operator) and not has_tolerance and (exact := entry_by_entry(x, request)):
        if mode is not None:
            exact = operator_like(exact, as_tensor(exact, "x").evaluate().orthogonalize(mode))
        return (exact, exact_info(exact)) if full_output else exact
    train, info, stop, *_ = round_in_stages(as_tensor(x, "x"), request, options, rng)
    if stop and not has_tolerance:
        info = replace(info, converged=True)
    elif stop and cutoff is not None:
        worst = max(info.bond_errors, default=0.0) if stop is Stop.MAX_RANK else info.error
        warn_of_missed_cutoff("round", stop.text(dtype=train.dtype), worst, request.cutoff)
    elif stop:
        cause = stop.text(dtype=train.dtype)
        warn_of_miss("round", cause, info.error, request.rtol, request.atol, info.norm)
    if mode is not None:
        train = train.orthogonalize(mode)
    y = operator_like(x, train) if isinstance(x, Operator) else train
    return (y, info) if full_output else y
