"""Classical rounding: the sweep with a lossless sketch and an SVD at each bond."""

from __future__ import annotations

import math

from ..._base.causes import HARMLESS_CANCELLATION
from ..._contraction.passes.lossless import factored
from ..._contraction.sketches import probe
from ..._contraction.terms.source import Source
from ..._kernels.native import dominant_basis, matmul
from ..sweep.compress import EvenBudget, compress
from ..sweep.loop import Projection, RangeFinder, Step, complete_sweep
from ..sweep.request import Approximation, Request


class SingularBasis(RangeFinder):
    """Oseledets (2011), except that the orthogonalised cores are never formed or stored."""

    def __init__(self, source: Source, request: Request) -> None:
        super().__init__(source)
        distortion = probe.distortion(source)
        self.right, self.request = factored(source, distortion), request
        tolerance = request.tolerance(source.norm(self.right[0]), source.exponent)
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
        cap = self.request.caps[step.bond]
        basis, error = dominant_basis(sketch, norm, threshold, cap, self.team, self.request.measure)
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
