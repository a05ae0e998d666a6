"""Predicted run times, in units of one real multiply-add of gemm.

The weights come from profiles on one x86 core. Only ratios of predictions are used, and those
depend little on the machine.
"""

from __future__ import annotations

import math

import numpy as np

from ..._base.cached import cached_property
from ..._base.hardware import BATCH
from ..._base.precision import epsilon, is_double
from ..._base.types import Array
from ..._contraction.sketches import probe
from ..._contraction.terms.source import Source
from ..._sampling.frames import factors_of, is_product
from ..._sampling.interpolation import PRECISION
from ..deterministic.density import TALL
from ..randomized.columns import FIRST_BATCH, NARROWER
from ..randomized.rough import spare_columns
from ..randomized.single import conversion_pays, suits_single
from ..sweep.attempts import Tiebreak
from .forecast import Forecast

# Python's time for one term at one mode. A method takes a few of these for each, and for the mode.
PYTHON_STEP = 2.5e5
# R of an m × n matrix, per m·n². The cores of an expression mostly need reflectors, those of a
# stored train mostly not.
R_OF_STORED, R_OF_EXPRESSION = 1.1, 2.0
# Orthonormalising an m × n sketch and truncating the result, per m·n².
BASIS = 5.5
# The SVD of an n × n matrix, per n²: at these sizes it is far from its cubic regime.
SMALL_SVD = 3500.0
# Pivoted Cholesky and what follows it, per n³; it ends in an SVD of about this size.
PIVOTING, WINDOW = 1.2, 50
# What a cut takes to reduce an m × n matrix to a triangle, per m·n².
CUT = 1.2
# A pass over a matrix that does not stay in cache, per entry.
MEMORY = 25.0
# The sweeps at a cap are now and then repeated, without a guess or in double precision.
REPEATS = 1.1
# Gram matrices may take this many times the memory of the input, and one batch more.
GRAM_MEMORY = 16


class PassCosts:
    """The passes from the right, which depend on the input alone."""

    def __init__(self, source: Source, order: slice = slice(None)) -> None:
        """`order` is that in which the modes are cut."""
        self.source, self.dtype, self.terms = source, source.dtype, len(source.parts)
        shape, ranks, columns = source.shape[order], source.ranks[order], [1]
        self.sizes, self.ranks, self.order = np.array(shape, float), np.array(ranks, float), order
        for size, rank in zip(shape[::-1], ranks[-2::-1], strict=True):
            columns.append(min(columns[-1] * size, rank))
        self.columns = np.array(columns[::-1], float)  # of the lossless factor at each bond
        self.push: Array = self.sizes * source.flops()[order] / 2
        if not source.is_stored:
            self.push += MEMORY / 2 * self.sizes * self.ranks[1:]
        self.probe = probe.width(source.shape)
        is_complex = source.dtype.kind == "c"
        self.flop = (4.0 if is_complex else 1.0) * (1.0 if is_double(source.dtype) else 0.5)
        self.small_svd = SMALL_SVD * (1.7 if is_complex else 1.0)

    def total(self, flops: Array, svd_sizes: Array | None, steps: tuple[float, float]) -> float:
        """`steps` are Python's at each mode: once, and for each term."""
        python = PYTHON_STEP * len(self.sizes) * (steps[0] + steps[1] * self.terms)
        svds = 0.0 if svd_sizes is None else self.small_svd * np.square(svd_sizes).sum()
        return float(self.flop * flops.sum() + svds + python)

    @cached_property
    def orthogonalising(self) -> Array:
        r, columns = self.ranks[:-1], self.sizes * self.columns[1:]
        factoring = (columns > r) * columns * r**2
        if self.source.is_stored:
            return np.asarray(0.65 * self.columns[1:] * self.push + R_OF_STORED * factoring)
        storing = 2 * MEMORY * r * self.columns[:-1]
        return np.asarray(self.columns[1:] * self.push + R_OF_EXPRESSION * factoring + storing)

    @cached_property
    def gram_pass(self) -> Array:
        r, after = self.ranks[:-1], self.columns[1:]
        if self.source.is_stored:
            factoring = (self.sizes * after > r) * (0.65 * self.sizes * after + 0.4 * r) * r**2
            flops = 0.65 * after * self.push + factoring
            return np.asarray(np.minimum(flops, self.orthogonalising))
        # Only the blocks below the diagonal are computed.
        below = 1 + 0.6 / len(self.source.terms)
        return np.asarray(below * self.ranks[1:] * self.push + MEMORY * r**2)


def gram_norm_pays(source: Source) -> bool:
    """Whether Gram matrices, after two sketches to look for cancellation, beat QR."""
    if source.is_stored:
        return False
    costs = PassCosts(source)
    by_gram = costs.total(costs.gram_pass + 2 * costs.probe * costs.push, None, steps=(10, 2))
    return 2 * by_gram < costs.total(costs.orthogonalising, None, steps=(4.8, 1.2))


class DenseCosts(PassCosts):
    """The `Costs` of a source with dense cores."""

    def __init__(
        self, source: Source, forecast: Forecast, is_fixed: bool, is_from_right: bool
    ) -> None:
        super().__init__(source, slice(None, None, -1 if is_from_right else 1))
        self.forecast, self.is_fixed = forecast, is_fixed
        self.possible = np.array(forecast.possible[self.order], float)
        self.caps = np.array(forecast.caps[self.order], float)
        self.no_sketch = probe.lossless_is_cheaper(source, self.probe)
        self.suits_single = suits_single(source, forecast.rtol)

    def cutting(self, kept: Array, columns: Array) -> Array:
        """The sweep from the left, which cuts each unfolding times a factor of so many columns."""
        rows = kept[:-1] * self.sizes
        small = np.minimum(rows, columns)
        products = kept[:-1] * self.push + rows * (columns + kept[1:]) * self.ranks[1:]
        return np.asarray(products + small * (CUT * rows * columns + PIVOTING * small * kept[1:]))

    def lossless(self, width: float) -> float:
        kept = np.minimum(self.caps, width)
        flops = self.orthogonalising + self.cutting(kept, self.columns[1:])
        steps = (10, 2) if self.source.is_stored else (10, 3)
        return self.total(flops, np.minimum(kept, WINDOW), steps)

    def gram(self, width: float) -> float:
        if np.square(self.ranks).sum() > GRAM_MEMORY * self.source.stored_size() + BATCH:
            return math.inf
        kept, r = np.minimum(self.caps, width), self.ranks[1:]
        rows = kept[:-1] * self.sizes
        wide = rows * r * (0.6 * r + rows + kept[1:]) + PIVOTING * rows**2 * kept[1:]
        tall = rows * r * (0.65 * r + kept[1:]) + r**2 * (3.5 * r + PIVOTING * kept[1:])
        by_density = kept[:-1] * self.push + np.where(rows > TALL * r, tall, wide)
        flops = self.gram_pass + np.minimum(by_density, self.cutting(kept, self.columns[1:]))
        steps = (10, 2) if self.source.is_stored else (20, 5)
        return self.total(flops, np.minimum(kept, WINDOW), steps)

    def sketch(self, width: float, single: bool) -> float:
        if self.no_sketch:
            return math.inf
        w, checks = np.minimum(self.possible, self.forecast.columns_per_rank * width), self.probe
        rows = w[:-1] * self.sizes
        # On a long train it often needs a second, sharper probe.
        probes = max(probe.SHARP * probe.loads(self.source.shape)[1], checks)
        flops = (1.1 * (w.max() + probes) + w[:-1]) * self.push
        flops += rows * (self.ranks[1:] * (checks + 2 * w[1:]) + 2 * w[1:] * checks)
        if single:  # half the time, after a check in both precisions
            flops = flops / 2 + 1.5 * checks * self.push
        svd_sizes = np.minimum(w / self.forecast.columns_per_rank, WINDOW)
        return self.total(flops + BASIS * rows * w[1:] ** 2, svd_sizes, steps=(32, 3))

    def false_start(self, width: float, single: bool) -> float:
        """It mostly contracts half of those columns, and grows one basis to all of them."""
        columns = self.probe + max(FIRST_BATCH, width / 2)
        passes = (columns / 2 + self.probe if single else columns) * self.push
        w = np.minimum(self.possible, self.forecast.columns_per_rank * width)
        bases = w[:-1] * self.sizes * w[1:] * (2 * self.ranks[1:] + BASIS * w[1:])
        return self.total(np.append(passes, bases.max()), None, steps=(2, 2))

    @cached_property
    def cap_suits_single(self) -> bool:
        return conversion_pays(self.source)

    def at_cap(self) -> float:
        """All bonds that can are taken to reach their caps."""
        if self.no_sketch and not self.is_fixed:
            return math.inf
        spare = np.array([spare_columns(int(cap)) for cap in self.caps])
        w, kept, r = np.minimum(self.possible, self.caps + spare), self.caps, self.ranks[1:]
        narrow, checks = self.probe / NARROWER, 0 if self.is_fixed else self.probe
        rough = (max(w.max(), narrow) + checks + w[:-1]) * self.push
        rough += w[:-1] * self.sizes * (r * 2 * w[1:] + BASIS / 2 * w[1:] ** 2)
        back = (kept[:-1] + narrow) * self.push
        back += kept[:-1] * self.sizes * (r * (w[1:] + kept[1:]) + BASIS * w[1:] ** 2)
        precision = 0.5 if self.cap_suits_single else 1.0
        return REPEATS * self.total(precision * rough + back, 2 * (w - kept), steps=(28, 5))

    def tiebreak(self, affordable: float, with_gram: bool) -> Tiebreak:
        # At any rank, the sweeps at a cap spend this on small factorisations and checks.
        affordable += self.total(np.zeros(1), None, steps=(50, 0))
        with_gram = with_gram and self.gram(math.inf) < math.inf
        if (self.gram if with_gram else self.lossless)(math.inf) <= affordable:
            return "decline"
        can_measure = with_gram and self.total(self.gram_pass, None, steps=(6, 2)) <= affordable
        return "measure" if can_measure else "accept"

    def samples_pay_up_to(self) -> int:
        source, eps = self.source, epsilon(self.dtype)
        # The probe's safety factor must fit between the round-off and the tolerance.
        can_confirm = self.forecast.may_bind or self.forecast.rtol >= PRECISION * eps
        can_sample = source.team.size == 1 and not self.no_sketch
        if not (can_confirm and can_sample and any(map(is_product, source.terms))):
            return 0
        factors = {id(f): f for term in source.terms for f in factors_of(term)}.values()
        push = self.sizes * np.sum([factor.flops() for factor in factors], axis=0)[self.order] / 2
        ranks = np.sum([factor.ranks for factor in factors], axis=0)[self.order]

        def pays(width: float) -> bool:
            w = np.minimum(self.possible, np.minimum(2 * self.caps + 8, width))
            grid = 4 * w[:-1] * self.sizes * w[1:] * (ranks[1:] + 5 * w[1:] + MEMORY)
            flops = 3 * (2 * w[:-1] * push + grid) + self.probe * self.push
            cost = self.total(flops, 2 * np.minimum(w, WINDOW), steps=(100, 8))
            rank = width / self.forecast.columns_per_rank
            sketch = self.at_cap() if self.is_fixed else self.sketch(rank, False)
            return cost < min(sketch, self.lossless(rank))

        width, most = int(max(max(factor.ranks) for factor in factors)), self.possible.max()
        if not pays(width):
            return 0
        while width < most and pays(width):
            width = math.ceil(1.2 * width)
        return width
