"""The algorithms that round blocks, by their `Route`, and their predicted costs."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..._base import validate
from ..._base.precision import is_double
from ..._base.types import Array, Seed
from ..._contraction.blocks.core import rank_of
from ..._contraction.blocks.source import BlockSource
from ..._contraction.scaling import ldexp
from ..._contraction.sketches import probe
from ..charged.lossless import BlockResult, round_by_bounds, round_exactly
from ..charged.sketched import round_at_caps, round_checked
from ..randomized.columns import FIRST_BATCH
from ..randomized.rough import spare_columns
from ..sweep.attempts import Attempt, Route, Tiebreak
from ..sweep.options import KRP, SVD, Gram, Options
from ..sweep.request import Declined, Request
from .cost import PYTHON_STEP, R_OF_EXPRESSION
from .dense_routes import DETERMINISTIC
from .forecast import Forecast
from .plan import automatic_plan, named_plan

# The cut of an m × n block, per m·n²: a Gram matrix, pivoting and the SVD of a window.
BLOCK_CUT = 6.0
# R of an m × n block from its Gram matrix, per m·n².
R_FROM_GRAM = 0.8
# The time of a rough sweep in single precision. Its cuts stay in double.
SINGLE_GAIN = 0.75
# That of one which grows its sketch, and checks each basis by the probe.
CHECKED_SWEEP = 2.0


class BlockCosts:
    """The `Costs` of blocks. A result is taken to fall on the sectors as the input does."""

    suits_single = False

    def __init__(self, source: BlockSource, request: Request) -> None:
        self.dtype, bonds = source.dtype, range(source.ndim + 1)
        # Its channels are scaled to sizes near 1, and so is their largest weight.
        rtol = max(request.rtol, min(ldexp(request.atol, -source.exponent), 1.0))
        terms = range(len(source.terms))
        operand = [max(rank_of(source.bond(t, k)) for t in terms) for k in bonds]
        is_stored = len(source.terms) == 1 and not source.terms[0].operator
        self.forecast = Forecast(
            source.shape, source.ranks, None if is_stored else operand, request.caps, rtol
        )
        self.caps, self.sizes = np.array(self.forecast.caps, float), np.array(source.shape, float)
        self.ranks, self.operand = np.array(source.ranks, float), np.array(operand, float)
        sectors = [np.array([*bond.sizes.values()] or [1], float) for bond in source.columns]
        # What blocks leave of the flops of a product, and the part of a rank in the largest one.
        self.thinning = np.array([((x / x.sum()) ** 3).sum() for x in sectors[1:]])
        self.largest = source.largest_sector / max(source.ranks)
        self.flop = (4.0 if self.dtype.kind == "c" else 1.0) * (
            1.0 if is_double(self.dtype) else 0.5
        )
        self.cap_suits_single = is_double(self.dtype)
        self.probe, self.can_sketch = probe.width(source.shape), can_sketch(source)

    def total(self, flops: Array, steps: float) -> float:
        return float(self.flop * (self.thinning * flops).sum() + PYTHON_STEP * steps * len(flops))

    def push(self, rows: Array | float) -> Array:
        return np.asarray(rows * self.sizes * self.ranks[:-1] * self.operand[1:])

    def sweep(self, kept: Array, columns: Array, cut: float = BLOCK_CUT) -> Array:
        """One that keeps these ranks, from sketches of so many columns."""
        rows, r, c = kept[:-1] * self.sizes, self.ranks[1:], columns[1:]
        cutting = cut * rows * c * np.minimum(rows, c)
        return np.asarray(self.push(kept[:-1]) + rows * r * (c + kept[1:]) + cutting)

    def deterministic(self, width: float, factoring: float) -> float:
        r = np.array(self.forecast.possible, float)
        first = self.push(r[1:]) + factoring * self.sizes * r[1:] * self.ranks[:-1] ** 2
        second = self.sweep(np.minimum(self.caps, width), r, BLOCK_CUT / 2)
        return self.total(first + second, steps=50)

    def lossless(self, width: float) -> float:
        return self.deterministic(width, R_OF_EXPRESSION)

    def gram(self, width: float) -> float:
        return self.deterministic(width, R_FROM_GRAM)

    def two_sweeps(self, kept: Array, wide: Array, probes: float, rough: float) -> float:
        """All sectors share the columns of a sketch, so it is as wide as the largest needs."""
        if not self.can_sketch:
            return math.inf
        columns = np.full_like(wide, wide.max() + probes / self.largest)
        first = self.push(columns[1:]) + self.sweep(wide, columns, BLOCK_CUT / 2)
        return self.total(rough * first + self.sweep(kept, wide), steps=90)

    def sketch(self, width: float, single: bool) -> float:
        wide = np.minimum(self.forecast.possible, self.forecast.columns_per_rank * width)
        return self.two_sweeps(
            np.minimum(self.caps, width), wide, self.probe + FIRST_BATCH, CHECKED_SWEEP
        )

    def false_start(self, width: float, single: bool) -> float:
        return self.total(
            self.push((self.probe + FIRST_BATCH) / self.largest + width / 2), steps=20
        )

    def at_cap(self) -> float:
        wide = np.minimum(
            self.forecast.possible, [c + spare_columns(c) for c in self.forecast.caps]
        )
        return self.two_sweeps(self.caps, wide, 0, SINGLE_GAIN if is_double(self.dtype) else 1.0)

    def tiebreak(self, affordable: float, with_gram: bool) -> Tiebreak:
        return "decline"

    def samples_pay_up_to(self) -> int:
        return 0


def can_sketch(source: BlockSource) -> bool:
    """On a long train the probe is wider than the blocks."""
    room = max(probe.CHEAP_WIDTH, probe.LOSSLESS_COST * source.largest_sector)
    return source.ndim > 1 and probe.width(source.shape) <= room


class BlockRoutes:
    """One call of `round` on blocks. `options` is None for "auto"."""

    def __init__(self, source: BlockSource, request: Request, options: Options | None, rng: Seed):
        self.source, self.request, self.options = source, request, options
        self.rng = validate.generator(rng)

    def plan(self) -> Iterator[Attempt]:
        if isinstance(self.options, SVD | Gram):
            return named_plan(self.options, self.request)
        costs = BlockCosts(self.source, self.request)
        return self.sketches(costs) if self.options else automatic_plan(costs, self.request)

    def sketches(self, costs: BlockCosts) -> Iterator[Attempt]:
        """Blocks have one kind of sketch, which stands in for all that can be named."""
        if costs.can_sketch and (self.request.fixed or costs.forecast.will_bind):
            yield Attempt(Route.AT_CAP, costs.cap_suits_single)
        if costs.can_sketch:
            yield Attempt(Route.SKETCH)
        yield from named_plan(Gram(), self.request)

    def method_of(self, attempt: Attempt) -> Options:
        return DETERMINISTIC.get(attempt.route) or KRP()

    def run(self, attempt: Attempt) -> BlockResult | Declined:
        source, request = self.source, self.request
        if attempt.route is Route.AT_CAP:
            return round_at_caps(source, request, self.rng, attempt.single)
        if attempt.route is Route.SKETCH:
            return round_checked(source, request, self.rng, attempt.widest or math.inf)
        if attempt.route is Route.GRAM:
            return round_by_bounds(source, request)
        return round_exactly(source, request)
