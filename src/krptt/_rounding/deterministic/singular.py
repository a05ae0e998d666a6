"""Bases from singular vectors, on dense cores and on blocks."""

from __future__ import annotations

import math
from collections.abc import Callable

from ..._base.precision import HARMLESS_CANCELLATION
from ..._contraction.protocols import C, CutLimits, M, Outline, SweepSource, Truncation
from ..._contraction.sketches import probe
from ..._kernels.native import NoiseAccount
from ..sweep.compress import budget_for
from ..sweep.loop import Projection, RangeFinder, Step, sweep
from ..sweep.request import Approximation, Declined, Request


def gram_distortion(source: Outline) -> float:
    """The part by which factors from Gram matrices may misjudge the norm."""
    return 2 * probe.distortion(source) * source.ndim


class TruncatingFinder(RangeFinder[M]):
    """It cuts the unfolding times a factor of the part on its right, so it computes its errors."""

    def __init__(
        self,
        source: SweepSource[M, object],
        request: Request,
        norm: float,
        tolerance: float,
        spent: float = 0.0,
    ) -> None:
        """`spent` is an error that the factors cannot see, and that the cuts leave room for."""
        super().__init__(source)
        self.request, self.norm, self.tolerance, self.spent = request, norm, tolerance, spent
        left = math.sqrt(max(tolerance**2 - spent**2, 0.0)) if spent else tolerance
        self.budget = budget_for(source, left, request, norm)
        self.lowest_threshold = math.inf  # relative to the norm
        self.unseen = 0.0  # the part of the errors that is only an upper bound

    def bound(self) -> float:
        return math.hypot(self.spent, *self.errors)

    def cut(
        self, step: Step[M], right: M, sketch: M, aside: float = 0.0, with_squares: bool = False
    ) -> Truncation[M]:
        """Cut `sketch`, the unfolding times `right`. The budget keeps the error `aside` unspent."""
        request, scale = self.request, step.scale
        norm = self.round_off.observe(step.unfolding, right, sketch, scale)
        floor = self.round_off.relative * norm * scale
        allowed = self.budget.allowed(floor, math.hypot(self.round_off.absolute, aside))
        threshold, limit = (min(size / scale, 2 * norm) for size in allowed)
        if norm:
            self.lowest_threshold = min(self.lowest_threshold, threshold / norm)
        cap = request.caps[step.bond]
        limits = CutLimits(norm, threshold, limit, cap, request.is_classical, request.measure)
        found = self.source.algebra.truncated(sketch, limits, with_squares)
        self.errors[step.mode] = found.error * scale
        self.unseen = math.hypot(self.unseen, found.unseen * scale)
        return found

    def has_kept_noise(self) -> bool:
        """Whether the early bonds kept directions that only later turned out to be round-off."""
        return self.round_off.relative > HARMLESS_CANCELLATION / 2 * self.lowest_threshold


class SingularBasis(TruncatingFinder[M]):
    """With lossless factors this is TT-Rounding (Oseledets, 2011).

    Unlike there, the orthogonalised cores are never formed or stored.
    """

    def __init__(
        self,
        source: SweepSource[M, object],
        request: Request,
        take_factor: Callable[[int], M],
        norm: float,
        tolerance: float,
        spent: float = 0.0,
    ) -> None:
        """`take_factor` gives the factor at a bond, and may then free it."""
        super().__init__(source, request, norm, tolerance, spent)
        self.take_factor = take_factor

    def project(self, step: Step[M]) -> Projection[M]:
        algebra, right = self.source.algebra, self.take_factor(step.bond)
        found = step.onto(self.cut(step, right, algebra.matmul(step.unfolding, right)).basis)
        self.budget.spend(self.errors[step.mode], algebra.height(found.carry))
        return found


class CertifiedFinder(TruncatingFinder[M]):
    """For factors from Gram matrices, which are upper bounds. `gram.py` explains their noise."""

    def __init__(self, source: SweepSource[M, object], request: Request, norm: float) -> None:
        self.distortion, self.noise = gram_distortion(source), NoiseAccount()
        tolerance = request.tolerance(norm, source.exponent) * (1 - self.distortion)
        super().__init__(source, request, norm, tolerance)

    def bound(self) -> float:
        return math.hypot(*self.errors, math.sqrt(self.noise.discarded))

    def choose(self, step: Step[M]) -> Projection[M] | Declined:
        """Cut this bond, and add its noise to the account."""
        raise NotImplementedError

    def cut_beside_noise(self, step: Step[M], right: M, sketch: M) -> tuple[M, M]:
        """The basis, and the squared size of each of its directions."""
        # The later bonds may well discard twice the noise that the earlier ones have.
        found = self.cut(step, right, sketch, math.sqrt(2 * self.noise.discarded), True)
        assert found.squares is not None
        return found.basis, found.squares

    def project(self, step: Step[M]) -> Projection[M] | Declined:
        before, found = self.noise.discarded, self.choose(step)
        if isinstance(found, Declined):
            return found
        spent = math.sqrt(self.errors[step.mode] ** 2 + self.noise.discarded - before)
        self.budget.spend(spent, self.source.algebra.height(found.carry))
        error = max(self.tolerance, math.hypot(*self.errors), self.round_off.absolute)
        if not self.noise.is_harmless(error**2, self.distortion * self.norm**2):
            return Declined(f"at bond {step.bond} the noise is too near the error")
        return found

    def uncertainty(self) -> float:
        """The part of the errors that may be noise. A bond's noise passes to the earlier bonds."""
        return math.sqrt(min(self.source.ndim * self.noise.discarded, self.noise.whole))


def certified_sweep(
    source: SweepSource[M, C], finder: CertifiedFinder[M]
) -> Approximation[C] | Declined:
    result = sweep(source, finder)
    if isinstance(result, Declined):
        return result
    if math.hypot(*result.errors) <= finder.tolerance < result.bound:
        return Declined("the noise does not fit between the errors and the tolerance")
    result.estimated = math.hypot(finder.unseen, finder.uncertainty())
    return result
