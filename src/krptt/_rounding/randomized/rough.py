"""The first sweep at a rank cap, which only chooses subspaces."""

from __future__ import annotations

import math

import numpy as np

from ..._base.precision import epsilon, round_off
from ..._base.types import Array
from ..._contraction.scaling import ldexp
from ..._contraction.sketches import probe
from ..._contraction.terms.source import Source
from ..._contraction.terms.term import Train
from ..._kernels.native import matmul, sum_squares
from ..sweep.loop import complete_sweep
from ..sweep.request import Request
from .columns import NARROWER
from .fixed_rank import FixedBasis, useful_widths
from .guess import GuessedColumns
from .single import SHARE, change, converted

# Single precision serves while the error is this many times what it changes in the input.
RESOLVED = 2.0
# By how much bases that only give subspaces may fail to be orthonormal.
ROUGH_SLACK = 1e-3
# The part of an estimate that is taken as certain.
TRUSTED = 0.5
# Random columns find a leading range reliably once there are this many to spare.
LEAST_SPARE = 8


def spare_columns(cap: int) -> int:
    """With fewer, a flat tail just below the cut would cost over a quarter of the error."""
    return max(LEAST_SPARE, cap // 10)


def _sketched(source: Source, seed: int, width: int, keep: int) -> dict[int, Array]:
    return source.partial_contractions(
        source.random_sketch(np.random.default_rng(seed), width), keep=keep
    )


class RoughSweep:
    """A sweep of `source`, which is `exact` or that in single precision, with spare columns.

    Attributes
    ----------
    graded : the bonds that were sketched. The others lost nothing.
    tail : an estimate of what those would have lost without their spare columns. The errors of
        `result` are its parts.
    trust : the part of `tail` that the sweep back will surely lose. Random columns overstate it.
    noise : an estimate of what single precision has changed.
    tolerance : the request's, in the same units.
    """

    def __init__(
        self,
        exact: Source,
        source: Source,
        request: Request,
        guess: Train | None,
        rng: np.random.Generator,
    ) -> None:
        shape, seed, eps = source.shape, int(rng.integers(2**63)), epsilon(source.dtype)
        widths = useful_widths(source, [cap + spare_columns(cap) for cap in request.caps])
        narrow = spare_columns(max(useful_widths(source, request.caps)))
        narrow = max(narrow, probe.width(shape) // NARROWER)
        source.forget_scales()
        fresh, changed = _sketched(source, seed, narrow, max(*widths, probe.CHEAP_WIDTH)), 0.0
        if source is not exact:
            changed = change(exact, _sketched(exact, seed, narrow, 0)[0], source, fresh[0])
            changed = ldexp(changed, exact.exponent - source.exponent)
        columns = GuessedColumns(source, guess, fresh, widths, rng)
        self.source, self.is_guessed = source, columns.is_guessed
        self.carries: dict[int, Array] = {}
        # Only a result that may meet the tolerance needs bases that are orthonormal.
        slack = SHARE * request.rtol if request.atol or SHARE * request.rtol > eps else ROUGH_SLACK
        finder = FixedBasis(source, columns, None, widths, False, min(slack, ROUGH_SLACK))
        self.result = result = complete_sweep(source, finder, self.carries)

        most = [min(w * n, r) for w, n, r in zip(widths, shape, source.ranks[1:], strict=False)]
        self.graded = [k for k in self.carries if widths[k] < most[k - 1]]
        for k in self.graded:
            spare = matmul(self.carries[k][request.caps[k] :], fresh[k])
            result.errors[k - 1] = math.sqrt(sum_squares(spare))
        self.tail = math.hypot(*result.errors)
        self.trust = TRUSTED if self.is_guessed else TRUSTED**3
        least = round_off(source.dtype, source.ndim) * result.norm
        self.noise = 0.0 if source is exact else max(changed, least)
        self.tolerance = request.tolerance(result.norm, result.unit)

    def release(self) -> None:
        """Keep only the figures."""
        self.carries, self.result.cores = {}, []


def rough_in_single(
    exact: Source, request: Request, guess: Train | None, rng: np.random.Generator
) -> RoughSweep | None:
    """None if single precision cannot resolve the error."""
    single = converted(exact)
    single.balanced = True  # its range is checked against `exact` instead
    try:
        with np.errstate(all="ignore"):
            rough = RoughSweep(exact, single, request, guess, rng)
    except (OverflowError, FloatingPointError):
        return None
    if len(single.zero_rows.get(0, ())) != len(exact.zero_rows.get(0, ())):
        return None
    return rough if rough.noise < max(rough.tail / RESOLVED, SHARE * rough.tolerance) else None
