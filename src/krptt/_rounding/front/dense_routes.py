"""The algorithms that round dense cores, by their `Route`."""

from __future__ import annotations

from collections.abc import Iterator

from ..._base.cached import cached_property
from ..._base.types import Seed
from ..._contraction.sketches import probe
from ..._contraction.terms.source import Source
from ..deterministic.classical import round_classical
from ..deterministic.compiled import is_small, round_compiled
from ..deterministic.gram import round_by_gram
from ..randomized.adaptive import round_adaptive
from ..randomized.capped import round_at_cap
from ..randomized.fixed_rank import round_fixed_rank
from ..randomized.probed import round_to_tolerance
from ..randomized.sampled import round_sampled
from ..randomized.single import suits_single
from ..sweep.attempts import Attempt, Route
from ..sweep.options import KRP, SVD, Gram, Options, OrthRand, PublishedKRP, Sampled
from ..sweep.request import Approximation, Declined, Request
from ..sweep.working_memory import require_working_memory
from .cost import DenseCosts
from .forecast import Forecast, is_heavy_on_the_left
from .measure import relative_to_terms
from .plan import automatic_plan, compiled_plan, named_plan

DETERMINISTIC: dict[Route, SVD | Gram] = {
    Route.GRAM: Gram(),
    Route.LOSSLESS: SVD(),
    Route.COMPILED_GRAM: Gram(),
    Route.COMPILED_LOSSLESS: SVD(),
}


class DenseRoutes:
    """One call of `round` on a source. `options` is None for "auto"."""

    def __init__(self, source: Source, request: Request, options: Options | None, rng: Seed):
        self.source, self.request, self.options, self.rng = source, request, options, rng

    @cached_property
    def forecast(self) -> Forecast:
        source, request = self.source, self.request
        rtol = max(request.rtol, relative_to_terms(source, request.atol) if request.atol else 0.0)
        return Forecast(source.shape, source.ranks, source.operand_ranks(), request.caps, rtol)

    @cached_property
    def is_from_right(self) -> bool:
        """Whether a deterministic sweep cuts from the right. The classical one never does."""
        if self.request.is_classical:
            return False
        return self.request.from_right or is_heavy_on_the_left(self.source.operand_ranks() or ())

    def plan(self) -> Iterator[Attempt]:
        source, request, options = self.source, self.request, self.options
        if (options is None or isinstance(options, SVD | Gram)) and is_small(source):
            # Whether Gram matrices resolve an `atol`, the compiled sweep finds out sooner itself.
            return compiled_plan(options, 1.0 if request.atol else request.rtol, source.dtype)
        if options is None:
            costs = DenseCosts(source, self.forecast, request.fixed, self.is_from_right)
            return automatic_plan(costs, request)
        single = isinstance(options, KRP) and suits_single(source, request.rtol)
        return named_plan(options, request, single)

    def method_of(self, attempt: Attempt) -> Options | Sampled:
        if attempt.route is Route.SAMPLES:
            return Sampled()
        return DETERMINISTIC.get(attempt.route) or self.options or KRP()

    def run(self, attempt: Attempt) -> Approximation | Declined:
        source, request, method = self.source, self.request, self.method_of(attempt)
        if attempt.route in (Route.COMPILED_GRAM, Route.COMPILED_LOSSLESS):
            return round_compiled(source, request, by_gram=isinstance(method, Gram))
        if isinstance(method, SVD | Gram):
            return self.deterministic(method)
        width = 2 * min(probe.width(source.shape), probe.STORED)
        require_working_memory(source, None if isinstance(method, OrthRand) else width)
        source.forget_scales()
        rng = source.team.generator(self.rng)
        if isinstance(method, Sampled):
            return round_sampled(source, request, rng, attempt.widest or 0)
        if attempt.route is Route.AT_CAP:
            return round_at_cap(source, request, rng, attempt.single, attempt.if_undecided)
        if attempt.route is Route.FIXED_SKETCH:
            return round_fixed_rank(source, request, method, rng)
        if isinstance(method, PublishedKRP):
            return round_adaptive(source, request, method, rng)
        return round_to_tolerance(source, request, method, rng, attempt.single, attempt.widest)

    def deterministic(self, method: SVD | Gram) -> Approximation | Declined:
        source, request, is_from_right = self.source, self.request, self.is_from_right
        if is_from_right:
            source, request = source.mirrored(), request.mirrored()
        require_working_memory(source)
        source.forget_scales()
        result = (round_by_gram if isinstance(method, Gram) else round_classical)(source, request)
        return result.mirrored() if is_from_right and isinstance(result, Approximation) else result
