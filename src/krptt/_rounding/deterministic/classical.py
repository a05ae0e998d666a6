"""Classical rounding: the sweep with a lossless sketch, which is truncated at each bond."""

from __future__ import annotations

import math

from ..._base.precision import HARMLESS_CANCELLATION
from ..._base.types import Array
from ..._contraction.passes.lossless import factored
from ..._contraction.sketches import probe
from ..._contraction.terms.source import Source
from ..._kernels.native import dominant_basis, leading_columns, matmul
from ..sweep.compress import EvenBudget, budget_for, compress
from ..sweep.loop import Projection, RangeFinder, Step, complete_sweep
from ..sweep.remeasure import remeasure
from ..sweep.request import Approximation, Request


class TruncatingFinder(RangeFinder):
    """Cuts the unfolding times a factor of the part on its right, so its errors are computed."""

    def __init__(self, source: Source, request: Request, norm: float) -> None:
        super().__init__(source)
        self.request, self.norm = request, norm
        # A factor from a Gram matrix may misjudge the norm by this part.
        self.distortion = 2 * probe.distortion(source) * source.ndim
        self.tolerance = request.tolerance(norm, source.exponent) * (1 - self.distortion)
        self.budget = budget_for(source, self.tolerance, request, norm)
        self.lowest_threshold = math.inf  # relative to the norm
        self.unseen = 0.0  # the part of the errors that is only an upper bound

    def allowed(
        self, step: Step, right: Array, sketch: Array, aside: float = 0.0
    ) -> tuple[float, float, float]:
        """The sketch's norm, and the threshold and the limit of its cut, all in its own units."""
        norm = self.round_off.observe(step.unfolding, right, sketch, step.scale)
        floor = self.round_off.relative * norm * step.scale
        allowed = self.budget.allowed(floor, math.hypot(self.round_off.absolute, aside))
        threshold, limit = (min(size / step.scale, 2 * norm) for size in allowed)
        if norm:
            self.lowest_threshold = min(self.lowest_threshold, threshold / norm)
        return norm, threshold, limit

    def pivoted_cut(
        self, step: Step, right: Array, sketch: Array, aside: float = 0.0
    ) -> tuple[Array, Array]:
        """The basis, and the error at each rank up to its own. Only a window gets an SVD."""
        norm, threshold, limit = self.allowed(step, right, sketch, aside)
        cap = self.request.caps[step.bond]
        basis, tails, unseen = leading_columns(sketch, norm, threshold, cap, self.team, limit)
        self.errors[step.mode] = float(tails[-1]) * step.scale
        self.unseen = math.hypot(self.unseen, unseen * step.scale)
        return basis, tails

    def completed(self, result: Approximation, uncertain: float = 0.0) -> Approximation:
        """The result of its sweep, with errors that are fit to report."""
        result.estimated = math.hypot(self.unseen, uncertain)
        if self.request.measure and result.is_rough(result.round_off):
            remeasure(self.source, result)
        floor = self.round_off.relative
        if floor > HARMLESS_CANCELLATION / 2 * self.lowest_threshold:
            # The early bonds kept what only later turned out to be noise.
            return compress(result, EvenBudget(0.0), floor, self.request.caps, self.team).result
        return result


class SingularBasis(TruncatingFinder):
    """Oseledets (2011), except that the orthogonalised cores are never formed or stored."""

    def __init__(self, source: Source, request: Request) -> None:
        self.right = factored(source, probe.distortion(source))
        super().__init__(source, request, source.norm(self.right[0]))

    def project(self, step: Step) -> Projection:
        right = self.right.pop(step.bond)
        sketch = matmul(step.unfolding, right)
        if self.request.is_classical:
            norm, threshold, _ = self.allowed(step, right, sketch)
            cap, measure = self.request.caps[step.bond], self.request.measure
            basis, error = dominant_basis(sketch, norm, threshold, cap, self.team, measure)
            self.errors[step.mode] = error * step.scale
        else:
            basis = self.pivoted_cut(step, right, sketch)[0]
        self.budget.spend(self.errors[step.mode], basis.shape[1])
        return step.onto(basis)


def round_classical(source: Source, request: Request) -> Approximation:
    finder = SingularBasis(source, request)
    return finder.completed(complete_sweep(source, finder))
