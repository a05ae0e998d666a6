"""Round a valid expression: follow its plan, and account for the result."""

from __future__ import annotations

import itertools
import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from ..._base.report import RoundInfo
from ..._base.stops import Stop
from ..._base.types import Array, Seed
from ..._contraction.protocols import C
from ..._contraction.scaling import Scaled, absorb, ldexp
from ..._contraction.sketches import probe
from ..._tensors.lowering.blocks import block_source
from ..._tensors.lowering.front import with_source
from ..._tensors.nodes.expression import Expression
from ..._tensors.trains.like import train_like
from ..._tensors.trains.train import TensorTrain
from ..sweep import options as methods
from ..sweep.attempts import Attempt, Planned
from ..sweep.options import SVD, Choice, Gram, Options, PublishedKRP, Sampled
from ..sweep.request import Approximation, Declined, Request
from .block_routes import BlockRoutes
from .dense_routes import DenseRoutes
from .measure import estimated_norm

logger = logging.getLogger("krptt.round")


class Rounded(NamedTuple):
    y: TensorTrain
    info: RoundInfo
    stop: Stop | None  # why the tolerance was missed, if it was
    log_norm: float  # of the input
    bound: float  # on the relative error, with the safety factor on what is only estimated


class Routes(Protocol[C]):
    """The algorithms for one input, which has dense cores or blocks."""

    def plan(self) -> Iterator[Attempt]: ...
    def run(self, attempt: Attempt) -> Approximation[C] | Declined: ...
    def method_of(self, attempt: Attempt) -> Options | Sampled:
        """What the report calls that attempt."""


def _first_result(
    routes: Routes[C], first: Iterable[Attempt]
) -> tuple[Approximation[C], Options | Sampled]:
    """The one loop over attempts. It takes those of the plan after the `first` ones."""
    for attempt in itertools.chain(first, routes.plan()):
        result = routes.run(attempt)
        if isinstance(result, Approximation):
            logger.debug("%s gave the result", attempt)
            return result, routes.method_of(attempt)
        logger.debug("%s declined: %s", attempt, result.reason)
    raise AssertionError("the last attempt of a plan always gives a result")


def _largest_at_a_cap(y: TensorTrain, request: Request, result: Approximation[C]) -> float:
    """Of the errors. Below its cap, a bond has kept to its own threshold."""
    bonds = zip(result.errors, y.ranks[1:-1], request.caps[1:-1], strict=True)
    return max((error for error, rank, cap in bonds if rank == cap), default=0.0)


def _stop(
    y: TensorTrain, request: Request, bound: float, round_off: float, tolerance: float
) -> Stop:
    capped = any(map(int.__eq__, y.ranks[1:-1], request.caps[1:-1]))
    if capped and bound > y.ndim * round_off:
        return Stop.MAX_RANK
    if capped or round_off * math.sqrt(2 * y.ndim) > tolerance:
        return Stop.CANCELLATION
    return Stop.PUBLISHED_RULE


def round_quietly(
    x: Expression, request: Request, method: Choice, rng: Seed, name: str = "x"
) -> Rounded:
    """`round` on valid arguments, in one stage."""
    first, options = (method.attempts, None) if isinstance(method, Planned) else ((), method)
    request = replace(request, is_classical=True) if isinstance(options, SVD) else request
    if (blocks := block_source(x, name)) and not isinstance(options, PublishedKRP):
        on_blocks, ran = _first_result(BlockRoutes(blocks, request, options, rng), first)
        numbers = [core.data for core in on_blocks.cores]
        return _reported(x, on_blocks, numbers, request, ran, rng, name)
    result, ran = with_source(
        x, name, lambda source: _first_result(DenseRoutes(source, request, options, rng), first)
    )
    return finished(x, result, request, ran, rng, name)


def finished(
    x: Expression,
    result: Approximation,
    request: Request,
    ran: Options | Sampled,
    rng: Seed,
    name: str,
) -> Rounded:
    """The train and the report, from the dense cores that a method has made of x."""
    result.cores[result.center] = np.ascontiguousarray(result.cores[result.center])
    return _reported(x, result, result.cores, request, ran, rng, name)


def _reported(
    x: Expression,
    result: Approximation[C],
    numbers: list[Array],
    request: Request,
    ran: Options | Sampled,
    rng: Seed,
    name: str,
) -> Rounded:
    """`numbers` are the arrays in which the cores of `result` hold their entries."""
    cores, unit = result.cores, result.unit
    precision = absorb(numbers, unit + result.exponent, result.center, x._team)
    round_off = max(result.round_off, precision * result.norm)
    tolerance = request.tolerance(result.norm, unit)
    converged = request.fixed or math.hypot(result.bound, round_off) <= tolerance * (1 + 1e-12)
    y, total = train_like(x, cores), math.hypot(*result.errors)
    if request.cutoff and converged:
        converged = _largest_at_a_cap(y, request, result) <= math.sqrt(request.cutoff) * result.norm
    if request.measure and converged and result.is_rough(round_off):
        seed = 0 if isinstance(ran, SVD | Gram) else rng
        mantissa, exponent = estimated_norm(x - y, name, x._team.generator(seed), probe.LEAST_WIDTH)
        measured = ldexp(mantissa.real, exponent - unit)
        total = min(measured, result.bound if request.fixed else tolerance)
        result.spread(total)
    reference = max(result.norm, round_off) or 1.0
    info = RoundInfo(
        error=max(total, round_off) / reference,
        bond_errors=tuple(error / reference for error in result.errors),
        norm=ldexp(result.norm, unit),
        converged=converged,
        method=methods.name_of(ran),
    )
    stop = None if converged else _stop(y, request, result.bound, round_off, tolerance)
    bound = math.hypot(result.bound, round_off) / reference
    return Rounded(y, info, stop, Scaled(max(result.norm, round_off), unit).log(), bound)
