"""The paper's adaptive algorithm as printed, with the slips in its pseudocode mended.

`method="krp"` does not run this, but the variant in `probed.py`, whose tolerance is more reliable.
"""

from __future__ import annotations

import math

import numpy as np

from ..._base.types import Array
from ..._contraction.terms.source import Source
from ..._kernels.native import extend_basis, matmul, sum_squares, term_squares
from ..sweep.compress import EvenBudget, compress
from ..sweep.loop import Projection, RangeFinder, Step, complete_sweep, lossless_projection
from ..sweep.options import PublishedKRP
from ..sweep.request import Approximation, Request
from ..sweep.residual_sketch import generate_residual_sketch
from .columns import ContractedColumns


class AdaptiveBasis(RangeFinder):
    """The next batch of sketch columns first estimates the residual, and then extends the basis.

    It departs from the paper in two ways. A residual at the level of round-off stops the loop, and
    a basis of full rank comes from the unfolding itself.
    """

    source: Source

    def __init__(
        self, source: Source, request: Request, options: PublishedKRP, rng: np.random.Generator
    ) -> None:
        super().__init__(source)
        self.options, self.caps = options, request.caps
        first = max(self.first_batch(k, rank) for k, rank in enumerate(source.ranks))
        self.columns = ContractedColumns(source, options, rng)
        self.columns.start([first])
        norm = source.norm(self.columns.right[0]) / math.sqrt(first)
        self.threshold = request.tolerance(norm, source.exponent) / math.sqrt(
            max(source.ndim - 1, 1)
        )

    def first_batch(self, bond: int, full_rank: int) -> int:
        """For a sum, the paper starts from the largest rank of a term."""
        if len(self.source.terms) > 1:
            return min(full_rank, max(term.ranks[bond] for term in self.source.terms))
        return math.ceil(self.options.f_init * full_rank)

    def project(self, step: Step) -> Projection:
        unfolding, team, cap = step.unfolding, self.team, self.caps[step.bond]
        increment = math.ceil(self.options.f_inc * step.full_rank)
        start, stop = 0, min(self.first_batch(step.bond, step.full_rank), cap)
        basis: Array | None = None
        while True:
            right = self.columns.take(step.bond, start, stop)
            if basis is None:
                sketch = matmul(unfolding, right)
                # On a long train the sketch's size is far from the norm: only the ratio counts.
                self.round_off.observe(unfolding, right, sketch, 0.0)
            else:
                sketch = generate_residual_sketch(step, basis, right)
                residual = math.sqrt(team.total(sum_squares(sketch)))
                terms = math.sqrt(team.total(term_squares(unfolding, right)))
                if residual <= self.round_off.unit * terms:
                    return step.onto(basis)
                estimate = residual * step.scale / math.sqrt(increment)
                if estimate <= self.threshold or start == cap:
                    self.errors[step.bond - 1] = estimate
                    return step.onto(basis)
            stop = min(stop, cap)
            if stop >= step.full_rank:
                return lossless_projection(step)
            batch = extend_basis(basis, sketch[:, : stop - start], team)
            basis = batch if basis is None else np.concatenate([basis, batch], axis=1)
            start, stop = stop, stop + increment


def round_adaptive(
    source: Source, request: Request, options: PublishedKRP, rng: np.random.Generator
) -> Approximation:
    """The paper's TT-Rounding-RandOrth-KRP-Adaptive, both for one train and for a sum of trains.

    A `Source` is always a sum, whose terms are contracted and pushed one by one. So the two
    algorithms differ only in the width of the first batch.
    """
    finder = AdaptiveBasis(source, request, options, rng)
    result = complete_sweep(source, finder)
    result.round_off = max(result.round_off, finder.round_off.relative * result.norm)
    if not options.compress:
        return result
    budget = EvenBudget(finder.threshold)
    return compress(result, budget, finder.round_off.relative, request.caps, source.team).result
