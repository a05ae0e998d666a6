"""Predicted run times of "svd" and "krp", in units of one real flop of a narrow gemm.

The weights come from profiles on one x86 core. Only the ratio of the two predictions is used,
and that depends little on the machine.
"""

from __future__ import annotations

import math

import numpy as np

from .._base.types import Array
from .._contraction import probe
from .._contraction.scaling import is_double
from .._contraction.source import Source
from .columns import NARROWER
from .fixed import default_oversample, possible_ranks
from .goal import Goal

# Python's time for a mode, and for each term at that mode.
CLASSICAL_OVERHEAD = (3.5e6, 0.8e6)
SKETCHING_OVERHEAD = (4.5e6, 1.2e6)
# R of an m × n matrix, per m·n².
CHOLESKY, REFLECTORS = 1.4, 6.0
# Orthonormalising an m × n sketch and truncating the result, per m·n².
BASIS = 20.0
# The SVD of an n × n matrix, per n²: at these sizes it is far from its cubic regime.
SMALL_SVD = 3500.0
# The part of a sketch's width that ends up as rank.
USEFUL = 0.8


class CostModel:
    """Each prediction assumes that the bases reach `width` wherever there is room."""

    def __init__(self, source: Source, goal: Goal) -> None:
        self.goal, self.terms = goal, len(source.terms)
        self.sizes = np.array(source.shape, float)
        self.ranks = np.array(source.ranks, float)
        self.possible = np.array(possible_ranks(source, source.ranks), float)
        lossless = [1]
        for size, rank in zip(source.shape[::-1], source.ranks[-2::-1], strict=True):
            lossless.append(min(lossless[-1] * size, rank))
        self.lossless = np.array(lossless[::-1], float)  # columns at each bond
        self.push: Array = self.sizes * sum(term.flops() for term in source.terms)
        self.probe = probe.width(source.shape)
        needed = self.probe // NARROWER if goal.fixed else self.probe
        self.no_sketch = probe.lossless_is_cheaper(source, needed)
        # Complex flops are four times as many, but run at a higher rate.
        is_complex = source.dtype.kind == "c"
        self.flop = (3.0 if is_complex else 1.0) * (1.0 if is_double(source.dtype) else 0.6)
        self.small_svd = SMALL_SVD * (1.7 if is_complex else 1.0)

    def overhead(self, weights: tuple[float, float], modes: int) -> float:
        return modes * (weights[0] + weights[1] * self.terms)

    def classical(self, width: int, reflectors: bool, last_mode: int | None = None) -> float:
        """With `last_mode`, the orthogonalisation to the right of that mode is already done."""
        n, r, c = self.sizes, self.ranks, self.lossless
        kept = np.minimum(self.possible, self.goal.caps)
        if not self.goal.fixed:
            kept = np.minimum(kept, USEFUL * width)
        rows, opened = kept[:-1] * n, n * c[1:]
        qr = (opened > r[:-1]) * opened * r[:-1] ** 2 * (REFLECTORS if reflectors else CHOLESKY)
        backward = (0.8 * c[1:] * self.push + qr)[: None if last_mode is None else last_mode + 1]
        small = np.minimum(rows, c[1:])
        forward = kept[:-1] * self.push + rows * c[1:] * (2 * r[1:] + 2.5 * small + 7 * kept[1:])
        flops = float(backward.sum() + forward.sum())
        svds = self.small_svd * float((small * np.minimum(small, 2 * kept[1:] + 8)).sum())
        return self.flop * flops + svds + self.overhead(CLASSICAL_OVERHEAD, len(n))

    def sketching(self, width: int, first_bond: int = 1, drawn: int = 0) -> float:
        """The work from `first_bond` on, if `drawn` columns and the probe are at hand."""
        if self.no_sketch:
            return math.inf
        if self.goal.fixed:
            caps = self.goal.caps
            w = np.minimum(self.possible, [cap + default_oversample(cap) for cap in caps])
            checks = 0
        else:
            w, checks = np.minimum(self.possible, width), self.probe
        rows, todo = w[:-1] * self.sizes, slice(first_bond - 1, None)
        columns = max(w.max() - drawn, 0) if drawn else w.max() + checks
        forward = (1.1 * columns + w[:-1]) * self.push
        forward += rows * (2 * self.ranks[1:] * (checks + 2 * w[1:]) + 4 * w[1:] * checks)
        flops = float(forward[todo].sum() + BASIS * (rows * w[1:] ** 2).sum())
        svds = self.small_svd * float((w * w).sum())
        return self.flop * flops + svds + self.overhead(SKETCHING_OVERHEAD, len(rows[todo]))
