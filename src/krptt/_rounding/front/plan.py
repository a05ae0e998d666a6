"""Which methods to try, and in which order. A plan depends only on sizes and on the request."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from ..._base.causes import BATCH
from ..._contraction.scaling import epsilon, is_double
from ..._contraction.terms.source import Source
from ..._sampling.frames import is_product
from ..._sampling.interpolation import PRECISION
from ..deterministic.compiled import SMALL_SVD_MODE, is_small
from ..deterministic.gram import resolves
from ..randomized.guess import guess_for
from ..randomized.single import suits_single
from ..sweep.options import KRP, SVD, Gram, Options, Sampled, name_of
from ..sweep.request import Request
from .cost import PROMISE, CostModel

# Gram matrices may take this many times the memory of the input, and one batch more.
GRAM_MEMORY = 16


@dataclass(slots=True)
class Attempt:
    """One method. Each attempt but the last of a plan may decline."""

    method: Options | Sampled
    compiled: bool = False  # form the cores, and sweep them in one compiled call
    single: bool = False  # sketch in single precision
    widest: int | None = None  # give up on a sketch that needs more columns
    at_cap: bool = False  # expect the caps to bind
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
) -> list[Attempt]:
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


def _automatic(source: Source, request: Request, with_gram: bool, rtol: float) -> list[Attempt]:
    """The cheapest first."""
    model, plan = CostModel(source, request), []
    may_bind, single = bool((model.caps < model.possible).any()), suits_single(source, rtol)

    def add_sketch(rival: Callable[[float], float], single: bool) -> None:
        if widest := model.break_even(rival, single):
            why = f"up to there it is cheaper than {rival.__name__} rounding"
            plan.append(Attempt(KRP(), single=single, widest=widest, why=why))

    can_sample = (
        source.team.size == 1 and not model.no_sketch and any(map(is_product, source.terms))
    )
    # The probe's safety factor must fit between the round-off and the tolerance.
    can_confirm = may_bind or rtol >= PRECISION * epsilon(source.dtype)
    if can_sample and can_confirm and (widest := model.sampling_pays(source)):
        plan.append(Attempt(Sampled(), widest=widest, why="it has an entrywise product"))

    if request.fixed:
        if model.iterating() >= model.classical(0):
            return [*plan, Attempt(SVD(), why="the ranks fall too little for a sketch")]
        can_resolve = may_bind and is_double(source.dtype) and _gram_fits(source)
        if can_resolve and PROMISE * model.gram(0) < model.iterating():
            plan.append(Attempt(Gram(), why="it is cheapest, if the error is clear of its noise"))
        return [*plan, Attempt(KRP(), at_cap=True, why="it is cheaper than SVDs")]

    rival = model.gram if with_gram else model.classical
    gram = [Attempt(Gram(), why="the tolerance is clear of its noise")] if with_gram else []
    svd = Attempt(SVD(), why="it never declines")
    if may_bind and not model.no_sketch and model.iterating() <= rival(math.inf):
        cap, guess = int(model.caps.max()), guess_for(source, request.caps)
        if not (guess and max(guess.ranks) == cap):
            plan.append(Attempt(KRP(), single=single, widest=cap, why="the cap may not bind"))
        # What this leaves undecided, another sketch cannot decide either.
        return [*plan, Attempt(KRP(), at_cap=True, why="the cap seems to bind"), *gram, svd]
    if with_gram or single:
        add_sketch(rival, single)
    plan += gram
    add_sketch(model.classical, False)
    return [*plan, svd]
