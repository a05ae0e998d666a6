"""Which algorithms to try, and in which order. The same plan serves dense cores and blocks.

1. The algorithms that need no guess of the rank are put in the order of their predicted cost:
   two sweeps at the caps, Gram matrices, and last the lossless factors, which never decline.
2. Before each of them comes a sketch that grows to the tolerance, if it may gain more than a
   false start would lose. It gives up at the width where that stops being so.

A plan depends only on sizes and on the request, and on which attempts have declined.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Protocol

from ..._base.precision import epsilon
from ..._base.types import DType
from ..randomized.columns import FIRST_BATCH
from ..sweep.attempts import Attempt, Route, Tiebreak
from ..sweep.options import SVD, Gram, Options, PublishedKRP
from ..sweep.request import Request
from .forecast import Forecast

# Gram matrices mostly resolve a squared tolerance down to this many eps: 3e-9 in double precision.
GRAM_REACH = 0.04
# A method that may well decline must promise this gain: a sketch, and Gram matrices below their
# reach. Those are tried only beside a cap, whose error may hide their noise.
PROMISE = 1.3
# Deciding a tolerance that is close to a cap's error may take this many times the sweeps before.
# All of it then costs under three times the cap alone.
TIEBREAK = 1.3
# A false start may cost what a sketch could gain, times the odds that the ranks are that low.
# They are even for a stored train, lower under a cap that could bind, and far lower if the
# operand's ranks speak against it.
UNDER_A_CAP, AGAINST_THE_OPERAND = 0.5, 1 / 16
# Widths are compared in steps of this factor.
WIDTH_STEP = 1.25


class Costs(Protocol):
    """Predicted times for one input, in any one unit. One that cannot run takes for ever.

    A `width` is the highest rank that the result is taken to have.
    """

    dtype: DType
    forecast: Forecast
    suits_single: bool  # whether a sketch to the tolerance may run in single precision

    @property
    def cap_suits_single(self) -> bool:
        """Whether the rough sweep at the caps should try single precision."""

    def lossless(self, width: float) -> float: ...
    def gram(self, width: float) -> float: ...
    def sketch(self, width: float, single: bool) -> float: ...
    def false_start(self, width: float, single: bool) -> float:
        """What a sketch has spent by the time that it gives up at this width."""

    def at_cap(self) -> float: ...
    def tiebreak(self, affordable: float, with_gram: bool) -> Tiebreak:
        """How to settle a tolerance that two sweeps leave undecided, in that much time."""

    def samples_pay_up_to(self) -> int:
        """The rank up to which samples beat the other algorithms, or 0."""


def is_in_reach_of_gram(rtol: float, dtype: DType) -> bool:
    return rtol**2 >= GRAM_REACH * epsilon(dtype)


def compiled_plan(options: SVD | Gram | None, rtol: float, dtype: DType) -> Iterator[Attempt]:
    """For a small input. It leaves to the general sweep only what needs special care."""
    if isinstance(options, Gram) or (options is None and is_in_reach_of_gram(rtol, dtype)):
        yield Attempt(Route.COMPILED_GRAM)
    yield Attempt(Route.COMPILED_LOSSLESS)
    yield Attempt(Route.LOSSLESS)


def named_plan(options: Options, request: Request, single: bool = False) -> Iterator[Attempt]:
    """With `single`, a sketch to the tolerance is first tried in single precision."""
    if isinstance(options, Gram):
        yield Attempt(Route.GRAM)
    if isinstance(options, SVD | Gram):
        yield Attempt(Route.LOSSLESS)
    elif request.fixed:
        yield Attempt(Route.FIXED_SKETCH)
    elif isinstance(options, PublishedKRP):
        yield Attempt(Route.PUBLISHED)
    else:
        yield from [Attempt(Route.SKETCH, single=True)] * single
        yield Attempt(Route.SKETCH)


def automatic_plan(costs: Costs, request: Request) -> Iterator[Attempt]:
    """Each attempt is worked out only when it is needed, for the sake of small inputs."""
    if widest := costs.samples_pay_up_to():
        yield Attempt(Route.SAMPLES, widest=widest)
    forecast, single = costs.forecast, costs.suits_single
    may_bind = forecast.will_bind if forecast.expected else forecast.may_bind
    left, tried = [Route.AT_CAP, Route.GRAM, Route.LOSSLESS], 0
    while True:
        rival = _cheapest(costs, left, may_bind)
        widest = 0 if forecast.will_bind else _widest_sketch(costs, rival, single, tried)
        if widest > tried:
            yield Attempt(Route.SKETCH, single, math.ceil(forecast.columns_per_rank * widest))
            # The ranks are higher than they were taken to be, unless single precision has failed.
            tried, single, may_bind = 0 if single else widest, False, forecast.may_bind
            rival = _cheapest(costs, left, may_bind)
        left.remove(rival)
        if rival is Route.AT_CAP and not request.fixed:
            with_gram = Route.GRAM in left and is_in_reach_of_gram(costs.forecast.rtol, costs.dtype)
            tiebreak = costs.tiebreak(TIEBREAK * costs.at_cap(), with_gram)
            yield Attempt(rival, costs.cap_suits_single, if_undecided=tiebreak)
            tried = max(forecast.possible)  # what this leaves undecided, no sketch can decide
        else:
            yield Attempt(rival, single=rival is Route.AT_CAP and costs.cap_suits_single)


def _cost(costs: Costs, route: Route, width: float) -> float:
    if route is Route.AT_CAP:
        return costs.at_cap()
    return costs.gram(width) if route is Route.GRAM else costs.lossless(width)


def _cheapest(costs: Costs, routes: list[Route], may_bind: bool) -> Route:
    expected = costs.forecast.expected
    width = max(expected) if expected and not may_bind else math.inf
    is_in_reach = is_in_reach_of_gram(costs.forecast.rtol, costs.dtype)
    risks = {
        Route.GRAM: 1.0 if is_in_reach else PROMISE if may_bind else None,
        Route.AT_CAP: 1.0 if may_bind else None,
        Route.LOSSLESS: 1.0,
    }
    candidates = {route: risk for route, risk in risks.items() if risk and route in routes}
    if len(candidates) == 1:
        return Route.LOSSLESS
    return min(candidates, key=lambda route: candidates[route] * _cost(costs, route, width))


def _widest_sketch(costs: Costs, rival: Route, single: bool, tried: int) -> int:
    """The rank up to which a sketch should go on before it gives way to `rival`; 0 for no try."""
    forecast, first = costs.forecast, max(tried, FIRST_BATCH)

    def gain(width: float) -> float:
        return _cost(costs, rival, width) - costs.sketch(width, single)

    if not (most := gain(first)) > 0:
        return 0
    stake = (UNDER_A_CAP if forecast.may_bind else 1.0) * most
    if forecast.expected:
        likely = max(forecast.expected)
        is_promising = PROMISE * costs.sketch(likely, single) < _cost(costs, rival, likely)
        stake = math.inf if is_promising else AGAINST_THE_OPERAND * most
    width, wider = 0, first
    # Giving up does not win back what the sketch has spent. So it goes on while it would lose less
    # to the rival than a false start costs, and while that false start is within the stake.
    while wider > width and -gain(wider) < costs.false_start(wider, single) < stake:
        width, wider = wider, min(math.ceil(WIDTH_STEP * wider), max(forecast.caps))
    return width
