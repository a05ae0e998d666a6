"""Classical rounding: the sweep with a lossless sketch and an SVD at each bond."""

from __future__ import annotations

import math

from .._contraction import probe
from .._contraction.lossless import factored
from .._contraction.source import Source
from .._kernels.products import matmul
from .._kernels.truncate import dominant_basis
from .compress import EvenBudget, compress
from .goal import Approximation, Goal
from .sweep import Projection, RangeFinder, Step, complete_sweep

# Round-off that grows by more than this during a sweep means cancellation inside the train.
LATE_CANCELLATION = 8.0


class SingularBasis(RangeFinder):
    """Oseledets (2011), except that the orthogonalised cores are never formed or stored."""

    def __init__(self, source: Source, goal: Goal) -> None:
        super().__init__(source)
        distortion = probe.distortion(source)
        self.right, self.goal = factored(source, distortion), goal
        tolerance = goal.tolerance(source.norm(self.right[0]), source.exponent)
        self.tolerance = tolerance * (1 - 2 * distortion * source.ndim)
        self.lowest_threshold = math.inf  # relative to the norm

    def project(self, step: Step) -> Projection:
        right = self.right.pop(step.bond)
        sketch = matmul(step.unfolding, right)
        norm = self.round_off.observe(step.unfolding, right, sketch, step.scale)
        even = self.round_off.spare(self.tolerance) / math.sqrt(len(self.errors))
        threshold = min(max(even / step.scale, self.round_off.relative * norm), 2 * norm)
        if norm:
            self.lowest_threshold = min(self.lowest_threshold, threshold / norm)
        cap = self.goal.caps[step.bond]
        basis, error = dominant_basis(sketch, norm, threshold, cap, self.team, self.goal.measure)
        self.errors[step.bond - 1] = error * step.scale
        return step.onto(basis)


def round_classical(source: Source, goal: Goal) -> Approximation:
    finder = SingularBasis(source, goal)
    result = complete_sweep(source, finder)
    floor = finder.round_off.relative
    if floor > LATE_CANCELLATION * finder.lowest_threshold:
        # The early bonds kept what only later turned out to be noise.
        result = compress(result, EvenBudget(0.0), floor, goal.caps, source.team).result
    return result
