"""Round a valid expression: follow its plan, and account for the result."""

from __future__ import annotations

import logging
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._base.report import RoundInfo
from ..._base.stops import Stop
from ..._base.types import Seed
from ..._contraction.scaling import Scaled, absorb, ldexp
from ..._contraction.sketches import probe
from ..._contraction.terms.source import Source
from ..._tensors.expression import Expression
from ..._tensors.operands import with_source
from ..._tensors.train import TensorTrain
from ..deterministic.classical import round_classical
from ..deterministic.compiled import is_small, round_compiled
from ..deterministic.gram import round_by_gram
from ..randomized.adaptive import round_to_tolerance
from ..randomized.capped import round_at_cap
from ..randomized.fixed import round_to_ranks
from ..randomized.published import round_as_published
from ..randomized.sampled import round_sampled
from ..sweep import options as methods
from ..sweep.options import SVD, Gram, Options, OrthRand, PublishedKRP, Sampled
from ..sweep.request import Approximation, Declined, Request
from ..sweep.working_memory import require_working_memory
from .blocks import round_blocks
from .measure import estimated_norm, relative_to_terms
from .plan import Attempt, make_plan

logger = logging.getLogger("krptt.round")


class Rounded(NamedTuple):
    y: TensorTrain
    info: RoundInfo
    stop: Stop | None  # why the tolerance was missed, if it was
    log_norm: float  # of the input
    bound: float  # on the relative error, with the safety factor on what is only estimated


def _attempt(
    source: Source, request: Request, attempt: Attempt, rng: Seed
) -> Approximation | Declined:
    method = attempt.method
    if attempt.compiled:
        return round_compiled(source, request, by_gram=isinstance(method, Gram))
    require_working_memory(
        source,
        None
        if isinstance(method, SVD | Gram | OrthRand)
        else 2 * min(probe.width(source.shape), probe.STORED),
    )
    if isinstance(method, SVD):
        return round_classical(source, request)
    if isinstance(method, Gram):
        return round_by_gram(source, request)
    generator = source.team.generator(rng)
    if isinstance(method, Sampled):
        return round_sampled(source, request, generator, attempt.widest or 0)
    if attempt.at_cap:
        return round_at_cap(source, request, generator, attempt.if_undecided)
    if request.fixed:
        return round_to_ranks(source, request, method, generator)
    if isinstance(method, PublishedKRP):
        return round_as_published(source, request, method, generator)
    return round_to_tolerance(source, request, method, generator, attempt.single, attempt.widest)


def _run(
    source: Source, request: Request, options: Options | None, rng: Seed
) -> tuple[Approximation, Options | Sampled]:
    if isinstance(options, SVD):
        request = replace(request, is_classical=True)
    rtol = request.rtol
    if request.atol and (options is None or isinstance(options, Gram)):
        # A small source finds out for itself, and sooner.
        rtol = 1.0 if is_small(source) else max(rtol, relative_to_terms(source, request.atol))
    plan = make_plan(source, request, options, rtol)
    if logger.isEnabledFor(logging.DEBUG):
        plan = list(plan)
        logger.debug("plan for rank %d: %s", max(source.ranks), "; ".join(map(str, plan)))
    for attempt in plan:
        source.forget_scales()
        result = _attempt(source, request, attempt, rng)
        if isinstance(result, Approximation):
            logger.debug("%s gave the result", attempt)
            return result, attempt.method
        logger.debug("%s declined: %s", attempt, result.reason)
    raise AssertionError("the last attempt of a plan always gives a result")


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
    x: Expression, request: Request, options: Options | None, rng: Seed, name: str = "x"
) -> Rounded:
    """`round` on valid arguments, in one stage."""
    ran: Options | Sampled
    if (blocks := x._block_source(name)) and not isinstance(options, PublishedKRP):
        result, ran = round_blocks(blocks, request, options, rng)
    else:
        result, ran = with_source(x, name, lambda source: _run(source, request, options, rng))
    return finished(x, result, request, ran, rng, name)


def finished(
    x: Expression,
    result: Approximation,
    request: Request,
    ran: Options | Sampled,
    rng: Seed,
    name: str,
) -> Rounded:
    """The train and the report, from what a method has made of x."""
    cores, unit = result.cores, result.unit
    if isinstance(cores[0], np.ndarray):
        cores[result.center] = np.ascontiguousarray(cores[result.center])
    numbers = cores if isinstance(cores[0], np.ndarray) else [core.data for core in cores]
    precision = absorb(numbers, unit + result.exponent, result.center, x._team)
    round_off = max(result.round_off, precision * result.norm)
    tolerance = request.tolerance(result.norm, unit)
    converged = request.fixed or math.hypot(result.bound, round_off) <= tolerance * (1 + 1e-12)
    y, total = x._as_result(cores), math.hypot(*result.errors)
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
