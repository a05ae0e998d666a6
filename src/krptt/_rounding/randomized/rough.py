"""The first sweep at a rank cap, which chooses subspaces and estimates what they lose."""

from __future__ import annotations

import math

import numpy as np

from ..._base.precision import epsilon, round_off
from ..._base.ranks import possible_ranks
from ..._base.types import Array
from ..._contraction.scaling import ldexp
from ..._contraction.sketches import probe
from ..._contraction.terms.source import Source
from ..._contraction.terms.term import Train
from ..._kernels.native import column_squares, matmul, term_squares
from ..sweep.loop import Projection, Step, complete_sweep
from ..sweep.request import Request, RoundOff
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
# The last of the spare columns also serve as a probe of the basis that the other columns make.
PROBE_COLUMNS = LEAST_SPARE // 2
# The rough sweep's loss is negligible up to this part of the truncation's error. The two add in
# squares, so the error grows by at most 8%. It mostly grows far less, as the loss is overestimated.
NEGLIGIBLE = 0.4


def spare_columns(cap: int) -> int:
    """With fewer, a flat tail just below the cut would cost over a quarter of the error."""
    return max(LEAST_SPARE, cap // 10)


def _sketched(source: Source, seed: int, width: int, keep: int) -> dict[int, Array]:
    return source.partial_contractions(
        source.random_sketch(np.random.default_rng(seed), width), keep=keep
    )


def _first_slack(request: Request, in_single: bool) -> float:
    """Bases in single precision only give subspaces, unless the result may meet the tolerance."""
    slack = SHARE * request.rtol
    if in_single and not request.atol and slack <= epsilon(np.dtype(np.float32)):
        return ROUGH_SLACK
    return min(slack, ROUGH_SLACK)


class RoughBasis(FixedBasis):
    """A `FixedBasis` that estimates its errors from the `fresh` columns, which are random.

    Those columns come last in the sketch. The last rows of the carry therefore hold the part of
    them that the earlier columns of the basis miss.

    Attributes
    ----------
    tails : for each bond that is sketched, what the basis would lose without its spare columns.
    losses : what the bases would lose without only their last `PROBE_COLUMNS`.
    """

    def __init__(
        self,
        source: Source,
        columns: GuessedColumns,
        widths: list[int],
        caps: list[int],
        slack: float,
    ) -> None:
        super().__init__(source, columns, None, widths, watch_round_off=False, slack=slack)
        self.fresh, self.caps = columns.fresh, caps
        # A sketch that is as wide as the mode sizes allow spans everything, whatever the guess.
        self.full_widths = possible_ranks(source.shape, [max(widths) + 1] * len(widths))
        self.tails: dict[int, float] = {}
        self.losses: list[float] = []

    def project(self, step: Step) -> Projection:
        found, bond = super().project(step), step.bond
        width, cap = self.widths[bond], self.caps[bond]
        if width >= step.full_rank:
            return found
        fresh = self.fresh[bond]
        squares = column_squares(matmul(found.carry, fresh).T).tolist()
        self.tails[bond] = math.sqrt(sum(squares[cap:])) * step.scale
        if width >= self.full_widths[bond]:
            return found
        if width < cap + PROBE_COLUMNS:
            self.losses.append(math.inf)  # a guess may have left no room for a probe
            return found
        missed = sum(squares[-PROBE_COLUMNS:]) * fresh.shape[1] / PROBE_COLUMNS
        self.losses.append(loss := math.sqrt(missed) * step.scale)
        if loss > NEGLIGIBLE * self.tails[bond]:
            # A sweep back is now likely, so later bases save time by being less accurate. In case
            # none follows, their errors stay far below this loss, even if the terms cancel.
            share = math.sqrt(missed / max(term_squares(found.carry, fresh), missed))
            self.slack = max(self.slack, ROUGH_SLACK * share)
        return found


class RoughSweep:
    """A sweep of `source`, which is `exact` or that in single precision, with spare columns.

    Attributes
    ----------
    graded : the bonds that were sketched. The others lost nothing.
    tail : an estimate of what those would have lost without their spare columns. The errors of
        `result` are its parts.
    trust : the part of `tail` that the sweep back will surely lose. Random columns overstate it.
    lost : an estimate, on the high side, of what the sweep has lost, round-off included.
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
        shape, seed = source.shape, int(rng.integers(2**63))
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
        slack = _first_slack(request, in_single=source is not exact)
        finder = RoughBasis(source, columns, widths, request.caps, slack)
        self.result = result = complete_sweep(source, finder, self.carries)

        self.graded, self.fresh = list(finder.tails), fresh
        result.errors = [finder.tails.get(bond, 0.0) for bond in range(1, source.ndim)]
        self.tail = math.hypot(*result.errors)
        self.lost = math.hypot(*finder.losses, result.round_off)
        self.trust = TRUSTED if self.is_guessed else TRUSTED**3
        least = round_off(source.dtype, source.ndim) * result.norm
        self.noise = 0.0 if source is exact else max(changed, least)
        self.tolerance = request.tolerance(result.norm, result.unit)

    def round_off_level(self) -> RoundOff:
        """The level of noise in the result. The sweep itself has watched only its last step."""
        level: RoundOff = RoundOff(self.source)
        for bond, carry in {0: self.source.weights, **self.carries}.items():
            level.observe(carry, self.fresh[bond], matmul(carry, self.fresh[bond]), 1.0)
        return level

    def release(self) -> None:
        """Keep only the figures."""
        self.carries, self.fresh, self.result.cores = {}, {}, []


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
