"""The sweep back at a cap, when a tolerance is in reach and its error must be known closely.

To the right of a bond, the input is the sum of three orthogonal parts:

1. what the rough sweep kept. The error in that part is known.
2. what it dropped in the next core, the *near* part. A probe of it passes one mode, and is sharp.
3. what it dropped further on, the *far* part. Its probe needs the usual safety factor, but it is
   typically a twentieth of the error.
"""

from __future__ import annotations

import math

import numpy as np

from ..._base.ranks import parameter_count
from ..._base.types import Array
from ..._contraction.sketches import probe
from ..._contraction.sketches.families import DistinctShifts
from ..._contraction.terms.source import Source
from ..._kernels.native import column_squares, inner, matmul, side_by_side, sum_squares
from ..sweep.loop import Projection, Step, complete_sweep
from ..sweep.request import Approximation
from ..sweep.residual_sketch import generate_residual_sketch
from .ritz import RitzBasis
from .rough import ROUGH_SLACK, TRUSTED, RoughSweep
from .trimming import SIZE_SLACK

# In squares, what a bond takes beyond its cut changes by this factor with the cuts before it.
DRIFT = 1.05


def draw_probes(source: Source, rough: RoughSweep, rng: np.random.Generator) -> dict[int, Array]:
    """At each bond, a probe's columns for the near part and as many for the far one."""
    source, width = source.with_scales_of(rough.source), probe.width(source.shape)
    d, dtype, probes = source.ndim, source.dtype, {}
    # The slices of a mode are to meet independent columns of the start.
    sketch = DistinctShifts(rng, source.shape, dtype, source.team, [width, width])
    kept = source.right_weights
    dropped = np.zeros((len(kept), width), dtype)
    for k in range(d - 1, 0, -1):
        # The parts are orthogonal, so each may start from random columns of its own.
        # A row's own length would scale all of its directions alike, so it is made 1.
        start = rng.standard_normal((kept.shape[1], width))
        start = (start / np.sqrt(column_squares(start.T))[:, None]).astype(dtype)
        mode = sketch.core(k)
        probes[k] = both = source.contract(k, side_by_side([matmul(kept, start), dropped]), mode)
        basis = rough.result.cores[d - 1 - k].astype(dtype).T
        inside = mode.contract(basis, side_by_side([start, np.zeros_like(start)]))[:, :width]
        kept = rough.carries[d - k].T.astype(dtype)
        both[:, :width] -= matmul(kept, source.team.total(inside))
        both[rough.source.zero_rows.get(d - k, [])] = 0
        dropped = both[:, :width] + both[:, width:]
    return probes


class CheckedBasis(RitzBasis):
    """Its `errors` are estimates of the whole, and it cuts less where the tolerance is scarce."""

    def __init__(
        self,
        source: Source,
        rough: RoughSweep,
        caps: list[int],
        probes: dict[int, Array],
        before: CheckedBasis | None = None,
    ) -> None:
        """A sweep `before` it tells what the caps and the check will take."""
        super().__init__(source, rough, caps)
        self.width = probe.width(source.shape)
        self.probes, self.before = probes, before
        self.safety = probe.safety_factors(source.shape, self.width)
        # One mode, and the random start, which varies as much.
        self.near_safety = probe.shortfall(2, self.width)
        self.skew = 1 + ROUGH_SLACK * math.sqrt(source.ndim)  # of the rough bases
        self.tolerance, self.trust = rough.tolerance, rough.trust
        self.forecast = rough.result.errors[::-1]
        # These are squared.
        self.known = self.near = self.far = self.shortfall = self.chosen = 0.0
        self.forced = [0.0]  # after each bond, the part of the bound that was not chosen
        self.cuts = [0.0] * (source.ndim - 1)  # the part of it that was, by bond
        self.binds = False
        # The ranks; those that the classical threshold would leave, and what more it would lose.
        self.ranks, self.classical, self.saved = [1], [1], 0.0

    def bound(self) -> float:
        return self.skew * math.sqrt(self.known + self.near + self.shortfall + self.far)

    def threshold(self, bond: int) -> float:
        """The classical one, while that leaves each later bond a part of its own.

        The caps ahead are expected to take what they have so far, over the rough sweep's errors.
        """
        if self.before:
            later = DRIFT * (self.before.forced[-1] - self.before.forced[bond - 1])
            spare = max(self.tolerance**2 - self.bound() ** 2 - later, 0.0) / self.skew**2
            cuts = self.before.cuts[bond - 1 :]
            return min(math.sqrt(spare * cuts[0] / (sum(cuts) or 1)), self.even)
        passed, ahead = math.hypot(*self.forecast[: bond - 1]), self.forecast[bond - 1 :]
        forced = math.sqrt(max(self.bound() ** 2 - self.chosen, 0.0))
        expected = max(self.trust, min(forced / (passed or math.inf), 1.0)) * math.hypot(*ahead)
        least = TRUSTED * self.even
        taken = math.hypot(self.bound(), expected, least * math.sqrt(len(ahead) - 1))
        return min(math.sqrt(max(self.tolerance**2 - taken**2, least**2)), self.even)

    def is_decided(self) -> bool:
        """Whether the tolerance is surely met, or a cap binds and it is clearly missed."""
        least = self.known + self.near - self.shortfall / self.near_safety**2
        is_missed = self.binds and least > self.tolerance**2
        return is_missed or self.bound() <= self.round_off.spare(self.tolerance)

    def has_cut_too_much(self) -> bool:
        """Whether the tolerance could be confirmed, had the bonds below their caps cut less."""
        return DRIFT * self.forced[-1] < self.tolerance**2 < self.bound() ** 2

    def is_oversized(self) -> bool:
        """Whether classical rounding would meet the tolerance with clearly fewer parameters."""
        ours, theirs = (
            parameter_count([*ranks, 1], self.source.shape)
            for ranks in (self.ranks, self.classical)
        )
        # Where no cap binds it surely does, whatever the estimate says. The sweep before tells that
        # too: a cap may bind now only because the bonds ahead of it were cut less.
        binds = self.binds and (self.before is None or self.before.binds)
        meets = not binds or math.hypot(*self.errors) ** 2 + self.saved <= self.tolerance**2
        return meets and ours > SIZE_SLACK * theirs

    def classical_result(self, source: Source) -> Approximation:
        """Another sweep, at the classical thresholds. Its error is only estimated."""
        finder = RitzBasis(source, self.rough, self.caps)
        result = complete_sweep(finder.source, finder)
        result.spread(math.sqrt(math.hypot(*self.errors) ** 2 + self.saved))
        result.bound = math.inf
        return result

    def compare(self, step: Step, carry: Array, right: Array, lost: float) -> None:
        """Note what a cut at the classical threshold would drop as well."""
        more, room = 0, self.even**2 - lost
        if room > 0 and self.threshold(step.bond) < self.even:
            squares = column_squares(matmul(carry, right.astype(carry.dtype)).T) * step.scale**2
            tails = np.sort(squares)[:-1].cumsum()
            more = int(np.count_nonzero(tails <= room))
            self.saved += tails[more - 1] if more else 0.0
        self.ranks.append(len(carry))
        self.classical.append(len(carry) - more)

    def project(self, step: Step) -> Projection:
        right, found = self.sketches[step.bond], super().project(step)
        known = self.errors[step.bond - 1] ** 2
        self.compare(step, found.carry, right, known)
        residual = generate_residual_sketch(step, found.basis, self.probes[step.bond])
        sample, units = residual[:, : self.width], step.scale**2
        products = self.team.total(inner(sample, sample)) * units
        near = float(products.trace().real)
        far = self.team.total(sum_squares(residual[:, self.width :])) * units
        self.errors[step.bond - 1] = math.sqrt(known + near + far)
        self.known, self.near = self.known + known, self.near + near
        self.far += far * self.safety[step.bond] ** 2
        # Singular directions and bonds are probed independently: their shortfalls add in squares.
        spread = math.sqrt(sum_squares(products / (near or 1))) * near
        self.shortfall = math.hypot(self.shortfall, (self.near_safety**2 - 1) * spread)
        if len(found.carry) < self.caps[step.bond]:
            self.chosen, self.cuts[step.bond - 1] = self.chosen + known, known
        elif known + near > self.even**2:
            self.binds = True
        self.forced.append(self.bound() ** 2 - self.skew**2 * self.chosen)
        return found
