"""Classical rounding: the sweep with a lossless sketch and an SVD at each bond."""

from __future__ import annotations

import math

from ..._base.precision import HARMLESS_CANCELLATION
from ..._contraction.passes.lossless import factored
from ..._contraction.sketches import probe
from ..._contraction.terms.source import Source
from ..._kernels.native import Budget, dominant_basis, matmul
from ..sweep.compress import EvenBudget, budget_for, compress
from ..sweep.loop import Projection, RangeFinder, Step, complete_sweep
from ..sweep.request import Approximation, Request


class SingularBasis(RangeFinder):
    """Oseledets (2011), except that the orthogonalised cores are never formed or stored."""

    def __init__(self, source: Source, request: Request) -> None:
        super().__init__(source)
        distortion = probe.distortion(source)
        self.right, self.request = factored(source, distortion), request
        tolerance = request.tolerance(source.norm(self.right[0]), source.exponent)
        tolerance *= 1 - 2 * distortion * source.ndim
        self.budget: Budget | EvenBudget = EvenBudget(tolerance, source.ndim - 1)
        if not request.is_classical:
            self.budget = budget_for(source, tolerance, request.caps)
        self.lowest_threshold = math.inf  # relative to the norm

    def project(self, step: Step) -> Projection:
        right = self.right.pop(step.bond)
        sketch = matmul(step.unfolding, right)
        norm = self.round_off.observe(step.unfolding, right, sketch, step.scale)
        floor = self.round_off.relative * norm * step.scale
        allowed = self.budget.allowed(floor, self.round_off.absolute)
        threshold, limit = (min(size / step.scale, 2 * norm) for size in allowed)
        if norm:
            self.lowest_threshold = min(self.lowest_threshold, threshold / norm)
        cap, measure = self.request.caps[step.bond], self.request.measure
        basis, error = dominant_basis(sketch, norm, threshold, cap, self.team, measure, limit)
        self.budget.spend(error * step.scale, basis.shape[1])
        self.errors[step.bond - 1] = error * step.scale
        return step.onto(basis)


def round_classical(source: Source, request: Request) -> Approximation:
    finder = SingularBasis(source, request)
    result = complete_sweep(source, finder)
    floor = finder.round_off.relative
    if floor > HARMLESS_CANCELLATION / 2 * finder.lowest_threshold:
        # The early bonds kept what only later turned out to be noise.
        result = compress(result, EvenBudget(0.0), floor, request.caps, source.team).result
    return result
