"""Classical rounding: the sweep with a lossless sketch, which is truncated at each bond."""

from __future__ import annotations

from ..._contraction.passes.lossless import factored
from ..._contraction.sketches import probe
from ..._contraction.terms.source import Source
from ..sweep.compress import EvenBudget, compress
from ..sweep.loop import complete_sweep
from ..sweep.remeasure import remeasure
from ..sweep.request import Approximation, Request
from .singular import SingularBasis, TruncatingFinder, gram_distortion


def completed(source: Source, result: Approximation, finder: TruncatingFinder) -> Approximation:
    """The result of that finder's sweep, with no noise in its ranks, and errors fit to report."""
    request, floor = finder.request, finder.round_off.relative
    if request.measure and result.is_rough(result.round_off):
        remeasure(source, result)
    if finder.has_kept_noise():
        return compress(result, EvenBudget(0.0), floor, request.caps, source.team).result
    return result


def round_classical(source: Source, request: Request) -> Approximation:
    """The paper's TT-Rounding."""
    right = factored(source, probe.distortion(source))
    norm = source.norm(right[0])
    tolerance = request.tolerance(norm, source.exponent) * (1 - gram_distortion(source))
    finder = SingularBasis(source, request, right.pop, norm, tolerance)
    result = complete_sweep(source, finder)
    result.estimated = finder.unseen
    return completed(source, result, finder)
