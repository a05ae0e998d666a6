"""Which methods to try, and in which order. A plan depends only on sizes and on the goal."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from .._contraction.scaling import epsilon
from .._contraction.source import Source
from .._sampling.frames import is_product
from .compiled import SMALL_SVD_MODE, is_small
from .cost import CostModel
from .goal import Goal
from .gram import resolves
from .guess import guess_for
from .methods import KRP, SVD, Gram, Options, Sampled
from .single import suits_single

# Gram matrices may take this many times the memory of the input, and always this many bytes.
GRAM_MEMORY, FREE_BYTES = 16, 2**25
# In eps, the least tolerance that a fit to samples can be confirmed at.
SAMPLED_PRECISION = 500


class Attempt(NamedTuple):
    """One method. Each attempt but the last of a plan may end without a result."""

    method: Options | Sampled
    compiled: bool = False  # form the cores, and sweep them in one compiled call
    single: bool = False  # sketch in single precision
    widest: int | None = None  # give up on a sketch that needs more columns
    at_cap: bool = False  # expect the caps to bind


Plan = tuple[Attempt, ...]


def make_plan(source: Source, goal: Goal, options: Options | None, rtol: float) -> Plan:
    """`options` is None for "auto". `rtol` is the whole tolerance over the norm, roughly."""
    if isinstance(options, KRP) and not goal.fixed and suits_single(source, rtol):
        return Attempt(options, single=True), Attempt(options)
    if not (options is None or isinstance(options, SVD | Gram)):
        return (Attempt(options),)
    with_gram = not isinstance(options, SVD) and not goal.fixed and resolves(source, rtol)
    if is_small(source):
        by_svd = (Attempt(SVD(), True), Attempt(SVD()))[not is_small(source, SMALL_SVD_MODE) :]
        return (Attempt(Gram(), True), *by_svd)[not with_gram :]
    if options is None:
        model = CostModel(source, goal)
        usual = _cheapest_first(source, goal, model, with_gram and _gram_fits(source), rtol)
        widest = _widest_sampled(source, goal, model, rtol)
        return (Attempt(Sampled(), widest=widest), *usual) if widest else usual
    # With ranks alone, the error shows only in the sweep.
    with_gram |= goal.fixed and isinstance(options, Gram)
    return (Attempt(Gram()), Attempt(SVD()))[not with_gram :]


def _gram_fits(source: Source) -> bool:
    held = sum(rank * rank for rank in source.ranks)
    return held <= GRAM_MEMORY * source.stored_size() + FREE_BYTES / source.dtype.itemsize


def _widest_sampled(source: Source, goal: Goal, model: CostModel, rtol: float) -> int:
    """The rank up to which samples are faster than all else; 0 if they are not worth a try."""
    if source.team.size > 1 or model.no_sketch or not any(map(is_product, source.terms)):
        return 0
    # The probe's safety factor must fit between the round-off and the tolerance.
    if rtol < SAMPLED_PRECISION * epsilon(source.dtype) and not (model.caps < model.possible).any():
        return 0
    return model.sampling_pays(source)


def _cheapest_first(
    source: Source, goal: Goal, model: CostModel, with_gram: bool, rtol: float
) -> Plan:
    if goal.fixed:
        is_cheaper = model.iterating() < model.classical(0)
        return (Attempt(KRP(), at_cap=True) if is_cheaper else Attempt(SVD()),)

    def sketch_before(rival: Callable[[float], float], single: bool = False) -> Plan:
        widest = model.break_even(rival, single)
        return (Attempt(KRP(), single=single, widest=widest),) if widest else ()

    safe = (*sketch_before(model.classical), Attempt(SVD()))
    single = suits_single(source, rtol)
    if with_gram:
        usual = (*sketch_before(model.gram, single), Attempt(Gram()), *safe)
    else:
        usual = (*sketch_before(model.classical, single), *safe) if single else safe
    rival = (model.gram if with_gram else model.classical)(math.inf)
    if model.no_sketch or not (model.caps < model.possible).any() or model.iterating() > rival:
        return usual
    cap, guess = int(model.caps.max()), guess_for(source, goal.caps)
    if guess and max(guess.ranks) == cap:
        return Attempt(KRP(), at_cap=True), *usual
    # Nothing suggests that the cap binds, so a growing sketch looks for that first.
    return Attempt(KRP(), single=single, widest=cap), Attempt(KRP(), at_cap=True), *usual
