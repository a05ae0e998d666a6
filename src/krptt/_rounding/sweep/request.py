"""What the caller asked for, what round-off allows, and what a method achieved.

Norms and errors here are divided by 2**unit, the power of two that the source has taken out.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Generic

from ..._base.precision import round_off
from ..._base.types import Array
from ..._contraction.protocols import C, M, SweepSource
from ..._contraction.scaling import ldexp

# Far above any norm in the source's units, and still safe to square.
LARGEST_TOLERANCE = 1e120


@dataclass(frozen=True)
class Request:
    rtol: float
    atol: float
    caps: list[int]  # d + 1 limits on the ranks
    fixed: bool  # only the caps matter
    measure: bool  # the caller wants to know the error
    is_classical: bool = False  # every bond gets the same threshold, and a whole SVD
    cutoff: float = 0.0  # the part of the squared norm for each bond; `rtol` is their total
    from_right: bool = False  # the caller wants the norm in the first core, so cut towards that

    @property
    def is_trivial(self) -> bool:
        """Whether every orthogonal projection meets the tolerance."""
        return self.rtol >= 1 and not self.cutoff

    def tolerance(self, norm: float, unit: int) -> float:
        return min(max(self.rtol * norm, ldexp(self.atol, -unit)), LARGEST_TOLERANCE)

    def tightened(self, factor: float) -> Request:
        cutoff = factor**2 * self.cutoff
        return replace(self, rtol=factor * self.rtol, atol=factor * self.atol, cutoff=cutoff)

    def mirrored(self) -> Request:
        return replace(self, caps=self.caps[::-1])


@dataclass(frozen=True)
class Declined:
    """In place of a result: the method leaves the input to the next one of the plan."""

    reason: str


class RoundOff(Generic[M]):
    """The level below which a residual is noise.

    It follows the size of the terms that were added, not of their sum, so it sees cancellation.
    """

    def __init__(self, source: SweepSource[M, object]) -> None:
        self.algebra = source.algebra
        self.unit = round_off(source.dtype, source.ndim)
        self.absolute = 0.0
        self.relative = 0.0  # to the norm; never falls, because noise once made stays

    def observe(self, left: M, right: M, product: M, scale: float) -> float:
        """Take note of product = left · right, and return its norm."""
        norm = math.sqrt(self.algebra.sum_squares(product))
        noise = self.unit * math.sqrt(self.algebra.term_squares(left, right))
        self.absolute = max(self.absolute, noise * scale)
        if noise:
            self.relative = max(self.relative, self.unit, noise / max(norm, noise))
        return norm

    def spare(self, tolerance: float) -> float:
        """What round-off leaves of a tolerance."""
        return math.sqrt(max(tolerance**2 - self.absolute**2, 0.0))


@dataclass
class Approximation(Generic[C]):
    cores: list[C]
    unit: int
    exponent: int  # the result is 2**(unit + exponent) times the cores
    center: int  # the core that holds the norm
    norm: float  # of the input
    errors: list[float]  # one per inner bond
    bound: float  # the total error, with a safety factor on what is only estimated
    round_off: float
    estimated: float = 0.0  # the part of the errors that is only estimated or bounded

    def is_rough(self, round_off: float) -> bool:
        """Whether the errors, though good enough to stop by, are too uncertain to report."""
        return self.estimated > max(math.hypot(*self.errors) / 2, 10 * round_off)

    def spread(self, total: float) -> None:
        """Scale the errors to a total that was measured."""
        known = math.hypot(*self.errors)
        even = total / math.sqrt(max(len(self.errors), 1))
        self.errors = [error / known * total if known else even for error in self.errors]

    def mirrored(self: Approximation[Array]) -> Approximation[Array]:
        cores = [core.T for core in reversed(self.cores)]
        return replace(self, cores=cores, center=-1 - self.center, errors=self.errors[::-1])
