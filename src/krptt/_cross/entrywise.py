"""`entrywise`: check the arguments, search, truncate, report."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from .._base import validate
from .._base.report import RoundInfo
from .._base.stops import Stop
from .._base.types import Caps, Seed
from .._base.validate import require_local
from .._base.warnings import warn_of_miss
from .._contraction.terms.source import OutOfRange
from .._rounding.front.driver import finished
from .._rounding.front.round import checked_request
from .._rounding.randomized.sampled import FIRST_COLUMNS, as_swept
from .._rounding.randomized.trimming import ranks_to_truncate_from, trimmed
from .._rounding.sweep.options import Sampled
from .._rounding.sweep.request import Request, RoundOff
from .._sampling.draws import random_sides
from .._sampling.interpolation import NOISE, Sweeps
from .._tensors.lowering.front import source_of
from .._tensors.nodes.expression import Expression, as_expression, check_operands
from .._tensors.trains.train import TensorTrain
from .function import FunctionSampler, GridChecks
from .search import DEFAULT_MAX_RANK, Found, Search, explained

# The part of the tolerance that the checks must confirm, and the factor by which they may be short.
SWEEP_PART, SAFETY = 0.2, 2.5
# The first local tolerance is this part of an even split.
FIRST_LOCAL = 0.08


def _sampler(f: Callable[..., ArrayLike], xs: list[Expression]) -> FunctionSampler:
    try:
        return FunctionSampler(f, [source_of(x, f"xs[{j}]", False) for j, x in enumerate(xs)])
    except OutOfRange:
        return FunctionSampler(f, [source_of(x, f"xs[{j}]", True) for j, x in enumerate(xs)])


def _search(
    sampler: FunctionSampler, request: Request, caps: list[int], rng: np.random.Generator
) -> Found:
    ndim = len(sampler.shape)
    # From the right, so that the second sweep runs from there, as truncation needs it.
    start = random_sides(sampler, True, FIRST_COLUMNS, ndim - 1, rng, by_leverage=True)
    reachable = max(request.rtol, NOISE * sampler.eps * math.sqrt(ndim) / SWEEP_PART)
    sweeps, checks = Sweeps(sampler, start, caps, rng), GridChecks(sampler, start, rng)
    return Search(
        sweeps, checks, reachable, request.atol, SWEEP_PART, FIRST_LOCAL / math.sqrt(ndim)
    ).run()


@overload
def entrywise(
    f: Callable[..., ArrayLike],
    *xs: Expression,
    rtol: float | None = ...,
    atol: float = ...,
    max_rank: Caps | None = ...,
    rng: Seed = ...,
    full_output: Literal[False] = ...,
) -> TensorTrain: ...
@overload
def entrywise(
    f: Callable[..., ArrayLike],
    *xs: Expression,
    rtol: float | None = ...,
    atol: float = ...,
    max_rank: Caps | None = ...,
    rng: Seed = ...,
    full_output: Literal[True],
) -> tuple[TensorTrain, RoundInfo]: ...
def entrywise(
    f: Callable[..., ArrayLike],
    *xs: Expression,
    rtol: float | None = 1e-8,
    atol: float = 0.0,
    max_rank: Caps | None = None,
    rng: Seed = None,
    full_output: bool = False,
) -> TensorTrain | tuple[TensorTrain, RoundInfo]:
    """The train of ``f(x, y, ...)``, entry by entry, in O(d n r³) flops.

    It is fitted to samples. The error is only estimated, from fresh ones: uniform ones, ones drawn
    from the squares of each input and of the result, and ones where the inputs are extreme.

    Parameters
    ----------
    f : callable
        Maps arrays of entries to one such array, as a ufunc does. It gets them in double
        precision. The result has the highest precision of the inputs, and is complex if f's is.
    *xs : TensorTrain or Expression
        At least one, all of one shape. Their sums and products are never formed.
    rtol, atol, max_rank, rng, full_output
        As for `round`. Without `max_rank`, ranks stop at 1000. In single precision the default
        `rtol` is out of reach, so give one.

    Warns
    -----
    AccuracyWarning
        If the samples do not confirm the tolerance. It stops early where noise or a kink makes
        more rank useless. The logger ``"krptt.cross"`` shows each sweep.

    Raises
    ------
    ValueError
        If f gives NaN or infinity. The message has the index, and the inputs' values there.

    Examples
    --------
    >>> import numpy as np, krptt
    >>> x = krptt.TensorTrain.random([4] * 6, 2, rng=0)
    >>> y = krptt.entrywise(lambda a: 1 / (1 + a**2), x, rtol=1e-6)
    >>> np.allclose(y.to_dense(), 1 / (1 + x.to_dense() ** 2), atol=1e-4)
    True
    """
    if not callable(f):
        raise TypeError(f"f must be callable, got {type(f).__name__}")
    if not xs:
        raise TypeError("xs is empty: f needs at least one train to act on")
    inputs = [as_expression(x, f"xs[{j}]") for j, x in enumerate(xs)]
    for x in inputs:
        require_local(x, "entrywise")
        check_operands(inputs[0], x, "apply f to")
    request, generator = (
        checked_request(x.ndim, rtol, atol, max_rank, False),
        validate.generator(rng),
    )
    caps = (
        validate.rank_caps(DEFAULT_MAX_RANK, x.ndim)
        if max_rank is None
        else ranks_to_truncate_from(request.caps)
    )
    sampler = _sampler(f, inputs)
    found = _search(sampler, request, caps, generator)

    swept = as_swept(found.fit, sampler.dtype)
    swept.spread(found.error * swept.norm)
    swept.bound = SAFETY * found.error * swept.norm
    frame = TensorTrain.ones(x.shape, dtype=sampler.dtype)
    source = source_of(frame, "f", False)
    round_off = RoundOff(source)
    round_off.relative, swept.round_off = round_off.unit, round_off.unit * swept.norm
    round_off.absolute, cutting = swept.round_off, request
    if not found.converged:  # what lies below the error of the fit is not worth its rank
        cutting = replace(request, rtol=max(request.rtol, (SAFETY + 0.1) * found.error))
    result = trimmed(swept, round_off, source, cutting)[0]
    y, info, stop, *_ = finished(frame, result, request, Sampled(), None, "f")
    if not found.converged and stop is not Stop.MAX_RANK:
        stop = found.stop(sampler.dtype, caps)
    is_wanted = rtol is not None or bool(request.atol)
    is_met = not is_wanted or (info.converged and found.converged)
    if stop and not is_met:
        cause = explained(stop, sampler.dtype, max_rank is None)
        warn_of_miss("entrywise", cause, info.error, request.rtol, request.atol, info.norm)
    return (y, replace(info, converged=is_met)) if full_output else y
