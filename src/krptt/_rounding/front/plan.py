"""Which methods to try, and in which order. A plan depends only on sizes and on the request.

A sketch is tried if it may gain more than a false start would lose. It gives way to the next if its
blocks grow too wide, as do Gram matrices that meet their noise. Those are left out if they would
take many times the memory of the input.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

from ..._base.hardware import BATCH
from ..._base.precision import epsilon, is_double
from ..._contraction.terms.source import Source
from ..._sampling.frames import is_product
from ..._sampling.interpolation import PRECISION
from ..deterministic.compiled import SMALL_SVD_MODE, is_small
from ..deterministic.gram import resolves
from ..randomized.capped import Tiebreak
from ..randomized.guess import guess_for
from ..randomized.single import suits_single
from ..sweep.options import KRP, SVD, Gram, Options, Sampled, name_of
from ..sweep.request import Request
from .cost import PROMISE, CostModel

# Gram matrices may take this many times the memory of the input, and one batch more.
GRAM_MEMORY = 16
# Deciding a tolerance that is close to a cap's error may take this many times the sweeps before.
# All of it then costs under three times the cap alone.
TIEBREAK = 1.3


@dataclass(slots=True)
class Attempt:
    """One method. Each attempt but the last of a plan may decline."""

    method: Options | Sampled
    compiled: bool = False  # form the cores, and sweep them in one compiled call
    single: bool = False  # sketch in single precision
    widest: int | None = None  # give up on a sketch that needs more columns
    at_cap: bool = False  # expect the caps to bind
    if_undecided: Tiebreak = "decline"
    why: str = field(default="", compare=False)

    def __str__(self) -> str:
        ways = {
            " compiled": self.compiled,
            " in single precision": self.single,
            f" up to rank {self.widest}": self.widest,
            " at the cap": self.at_cap,
        }
        return f"{name_of(self.method)}{''.join(way for way in ways if ways[way])} ({self.why})"


def make_plan(
    source: Source, request: Request, options: Options | None, rtol: float
) -> Iterable[Attempt]:
    """`options` is None for "auto". `rtol` is the whole tolerance over the norm, roughly."""
    plan = []
    if not (options is None or isinstance(options, SVD | Gram)):
        if isinstance(options, KRP) and not request.fixed and suits_single(source, rtol):
            plan.append(Attempt(options, single=True, why="the tolerance is loose"))
        return [*plan, Attempt(options, why="asked for")]

    with_gram = not isinstance(options, SVD) and not request.fixed and resolves(source, rtol)
    if is_small(source):
        if with_gram:
            plan.append(Attempt(Gram(), compiled=True, why="the input is small"))
        if is_small(source, SMALL_SVD_MODE):
            plan.append(Attempt(SVD(), compiled=True, why="the input is tiny"))
    elif options is None:
        return _automatic(source, request, with_gram and _gram_fits(source), rtol)
    elif with_gram or (request.fixed and isinstance(options, Gram)):
        # With ranks alone, only the sweep shows whether they resolve the error.
        plan.append(Attempt(Gram(), why="asked for"))
    return [*plan, Attempt(SVD(), why="it never declines")]


def _gram_fits(source: Source) -> bool:
    return sum(rank * rank for rank in source.ranks) <= GRAM_MEMORY * source.stored_size() + BATCH


def _tiebreak(model: CostModel, with_gram: bool) -> Tiebreak:
    affordable = TIEBREAK * model.iterating() + model.small_calls()
    if (model.gram if with_gram else model.classical)(math.inf) <= affordable:
        return "decline"
    return "measure" if with_gram and model.gram_norm() <= affordable else "accept"


def _automatic(source: Source, request: Request, with_gram: bool, rtol: float) -> Iterator[Attempt]:
    """The cheapest first. Each is worked out only when it is needed, for small inputs' sake."""
    model = CostModel(source, request)
    may_bind, single = bool((model.caps < model.possible).any()), suits_single(source, rtol)

    def sketch(rival: Callable[[float], float], single: bool) -> Iterator[Attempt]:
        if widest := model.break_even(rival, single):
            why = f"up to there it is cheaper than {rival.__name__} rounding"
            yield Attempt(KRP(), single=single, widest=widest, why=why)

    can_sample = (
        source.team.size == 1 and not model.no_sketch and any(map(is_product, source.terms))
    )
    # The probe's safety factor must fit between the round-off and the tolerance.
    can_confirm = may_bind or rtol >= PRECISION * epsilon(source.dtype)
    if can_sample and can_confirm and (widest := model.sampling_pays(source)):
        yield Attempt(Sampled(), widest=widest, why="it has an entrywise product")

    if request.fixed:
        if model.iterating() >= model.classical(0):
            yield Attempt(SVD(), why="the ranks fall too little for a sketch")
            return
        can_resolve = may_bind and is_double(source.dtype) and _gram_fits(source)
        if can_resolve and PROMISE * model.gram(0) < model.iterating():
            yield Attempt(Gram(), why="it is cheapest, if the error is clear of its noise")
        yield Attempt(KRP(), at_cap=True, why="it is cheaper than SVDs")
        return

    rival = model.gram if with_gram else model.classical
    gram = [Attempt(Gram(), why="the tolerance is clear of its noise")] if with_gram else []
    if may_bind and not model.no_sketch and model.iterating() <= rival(math.inf):
        cap, guess = int(model.caps.max()), guess_for(source, request.caps)
        if not (guess and max(guess.ranks) == cap):
            yield Attempt(KRP(), single=single, widest=cap, why="the cap may not bind")
        # What this leaves undecided, another sketch cannot decide either.
        tiebreak = _tiebreak(model, with_gram)
        yield Attempt(KRP(), at_cap=True, if_undecided=tiebreak, why="the cap seems to bind")
        yield from gram
    else:
        if with_gram or single:
            yield from sketch(rival, single)
        yield from gram
        yield from sketch(model.classical, False)
    yield Attempt(SVD(), why="it never declines")
