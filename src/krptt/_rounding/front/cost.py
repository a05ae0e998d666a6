"""Predicted run times, in units of one real multiply-add of gemm.

The weights come from profiles on one x86 core. Only ratios of predictions are used, and those
depend little on the machine.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..._base.precision import is_double
from ..._base.types import Array
from ..._contraction.sketches import probe
from ..._contraction.terms.source import Source
from ..._sampling.frames import factors_of
from ..deterministic.gram import TALL
from ..randomized.columns import FIRST_BLOCK, NARROWER
from ..randomized.fixed import possible_ranks
from ..randomized.rough import spare_columns
from ..randomized.single import conversion_pays
from ..sweep.request import Request

# Python's time for one term at one mode. A method takes a few of these for each, and for the mode.
PYTHON_STEP = 2.5e5
# R of an m × n matrix, per m·n². The cores of an expression mostly need reflectors, those of a
# stored train mostly not.
R_OF_STORED, R_OF_EXPRESSION = 1.1, 3.0
# Orthonormalising an m × n sketch and truncating the result, per m·n².
BASIS = 5.5
# The SVD of an n × n matrix, per n²: at these sizes it is far from its cubic regime.
SMALL_SVD = 3500.0
# Pivoted Cholesky and what follows it, per n³; it ends in an SVD of about this size.
PIVOTING, WINDOW = 0.6, 50
# A pass over a matrix that does not stay in cache, per entry.
MEMORY = 25.0
# The part of a sketch's width that ends up as rank.
USEFUL = 0.65
# A method that may decline must promise this gain to be worth the risk of a false start.
PROMISE = 1.6


class CostModel:
    """Each prediction assumes that a sketch would reach `width` wherever there is room."""

    def __init__(self, source: Source, request: Request | None = None) -> None:
        self.terms, self.fixed = len(source.terms), bool(request and request.fixed)
        self.is_stored = source.is_stored
        self.sizes = np.array(source.shape, float)
        self.ranks = np.array(source.ranks, float)
        self.possible = np.array(possible_ranks(source, source.ranks), float)
        self.caps = np.minimum(self.possible, request.caps) if request else self.possible
        lossless = [1]
        for size, rank in zip(source.shape[::-1], source.ranks[-2::-1], strict=True):
            lossless.append(min(lossless[-1] * size, rank))
        self.lossless = np.array(lossless[::-1], float)  # columns at each bond
        self.push: Array = self.sizes * sum(term.flops() for term in source.terms) / 2
        if not self.is_stored:
            self.push += MEMORY / 2 * self.sizes * self.ranks[1:]
        self.probe = probe.width(source.shape)
        self.sharpening = max(probe.SHARP * probe.loads(source.shape)[1] - self.probe, 0)
        self.no_sketch = probe.lossless_is_cheaper(source, self.probe)
        self.rough = 0.5 if conversion_pays(source) else 1.0
        is_complex = source.dtype.kind == "c"
        self.flop = (4.0 if is_complex else 1.0) * (1.0 if is_double(source.dtype) else 0.5)
        self.small_svd = SMALL_SVD * (1.7 if is_complex else 1.0)

    def total(self, flops: Array, svd_sizes: Array, steps: tuple[float, float]) -> float:
        python = PYTHON_STEP * len(self.sizes) * (steps[0] + steps[1] * self.terms)
        return float(self.flop * flops.sum() + self.small_svd * (svd_sizes**2).sum() + python)

    def kept(self, width: float) -> Array:
        return self.caps if self.fixed else np.minimum(self.caps, USEFUL * width)

    def orthogonalising(self) -> Array:
        r, columns = self.ranks[:-1], self.sizes * self.lossless[1:]
        factoring = (columns > r) * columns * r**2
        if self.is_stored:
            return np.asarray(0.65 * self.lossless[1:] * self.push + R_OF_STORED * factoring)
        return np.asarray(self.lossless[1:] * self.push + R_OF_EXPRESSION * factoring)

    def gram_pass(self) -> Array:
        r, columns = self.ranks[:-1], self.sizes * self.lossless[1:]
        if self.is_stored:
            factoring = (columns > r) * (0.65 * columns + 0.4 * r) * r**2
            return np.asarray(0.65 * self.lossless[1:] * self.push + factoring)
        # Only the blocks below the diagonal are computed.
        return np.asarray((1 + 0.6 / self.terms) * self.ranks[1:] * self.push + MEMORY * r**2)

    def gram_norm(self) -> float:
        return self.total(self.gram_pass(), np.zeros(1), steps=(6, 2))

    def classical(self, width: float) -> float:
        kept, r, c = self.kept(width), self.ranks[1:], self.lossless[1:]
        rows = kept[:-1] * self.sizes
        small = np.minimum(rows, c)
        forward = kept[:-1] * self.push + rows * c * (r + 1.2 * small + 3.5 * kept[1:])
        svd_sizes = np.sqrt(small * np.minimum(small, 2 * kept[1:] + 8))
        return self.total(self.orthogonalising() + forward, svd_sizes, steps=(4.8, 1.2))

    def gram(self, width: float) -> float:
        kept, r = self.kept(width), self.ranks[1:]
        rows = kept[:-1] * self.sizes
        wide = rows * r * (r + 0.6 * rows + kept[1:]) + PIVOTING * rows**3
        tall = rows * r * (0.65 * r + kept[1:]) + (3.5 + PIVOTING) * r**3
        forward = kept[:-1] * self.push + np.where(rows > TALL * r, tall, wide)
        return self.total(self.gram_pass() + forward, np.minimum(kept, WINDOW), steps=(8, 3.2))

    def sketching(self, width: float, single: bool = False) -> float:
        if self.no_sketch:
            return math.inf
        w, checks = np.minimum(self.possible, width), self.probe
        rows = w[:-1] * self.sizes
        flops = (1.1 * (w.max() + checks) + w[:-1]) * self.push
        flops += rows * (self.ranks[1:] * (checks + 2 * w[1:]) + 2 * w[1:] * checks)
        if single:  # half the time, after a check in both precisions
            flops = flops / 2 + 1.5 * checks * self.push
        svd_sizes = np.minimum(USEFUL * w, WINDOW)
        return self.total(flops + BASIS * rows * w[1:] ** 2, svd_sizes, steps=(18, 2))

    def iterating(self) -> float:
        """At the caps, which all bonds that can are taken to reach."""
        spare = np.array([spare_columns(int(cap)) for cap in self.caps])
        w, kept, r = np.minimum(self.possible, self.caps + spare), self.caps, self.ranks[1:]
        narrow, checks = self.probe / NARROWER, 0 if self.fixed else self.probe
        rough = (max(w.max(), narrow) + checks + w[:-1]) * self.push
        rough += w[:-1] * self.sizes * (r * 2 * w[1:] + BASIS / 2 * w[1:] ** 2)
        back = (kept[:-1] + narrow) * self.push
        back += kept[:-1] * self.sizes * (r * (w[1:] + kept[1:]) + BASIS * w[1:] ** 2)
        return self.total(self.rough * rough + back, 2 * (w - kept), steps=(15, 4))

    def small_calls(self) -> float:
        """What the sweeps at a cap spend on small factorisations and checks, at any rank."""
        return self.total(np.zeros(1), np.zeros(1), steps=(60, 0))

    def sampling_pays(self, source: Source) -> int:
        """The rank up to which samples beat the other methods; 0 if they do not at its factors'."""
        factors = {id(f): f for term in source.terms for f in factors_of(term)}.values()
        push = self.sizes * sum(factor.flops() for factor in factors) / 2
        ranks = np.sum([factor.ranks for factor in factors], axis=0)

        def pays(width: float) -> bool:
            w = np.minimum(self.possible, np.minimum(2 * self.caps + 8, width))
            grid = 4 * w[:-1] * self.sizes * w[1:] * (ranks[1:] + 5 * w[1:] + MEMORY)
            flops = 3 * (2 * w[:-1] * push + grid) + self.probe * self.push
            cost = self.total(flops, 2 * np.minimum(w, WINDOW), steps=(100, 8))
            sketching = self.iterating() if self.fixed else self.sketching(width)
            return cost < min(sketching, self.classical(width))

        width, most = int(max(max(factor.ranks) for factor in factors)), self.possible.max()
        if not pays(width):
            return 0
        while width < most and pays(width):
            width = math.ceil(1.2 * width)
        return width

    def break_even(self, rival: Callable[[float], float], single: bool) -> int:
        """The width up to which sketching is faster than `rival`; 0 if it is not worth a try."""
        width, pushes = FIRST_BLOCK, self.flop * self.push.sum() * (0.5 if single else 1)
        # The first pass is paid for by the time that it could give up. It is tried if it may gain
        # a larger factor than it may lose. Long trains then often need a sharper probe.
        paid, theirs = (self.probe + FIRST_BLOCK) * pushes, rival(width)
        ours = self.sketching(width, single) + self.sharpening * pushes
        if not theirs / ours > 1 + paid / theirs:
            return 0
        while width < 2 * self.possible.max():
            wider = math.ceil(1.2 * width)
            if self.sketching(wider, single) - paid > rival(wider):
                break
            width = wider
        return width


def gram_norm_pays(source: Source) -> bool:
    """Whether Gram matrices, after two sketches to look for cancellation, beat QR."""
    if source.is_stored:
        return False
    model, none = CostModel(source), np.zeros(1)
    by_gram = model.total(model.gram_pass() + 2 * model.probe * model.push, none, steps=(10, 2))
    return 2 * by_gram < model.total(model.orthogonalising(), none, steps=(4.8, 1.2))
