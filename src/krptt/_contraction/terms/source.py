"""The input of a sweep: a weighted sum of terms, joined along the rank axis."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..._base.cached import cached_property
from ..._base.precision import is_double
from ..._base.types import Array, DType
from ..._kernels import native
from ..._kernels.native import fits_in_cache, matmul, side_by_side, sum_cores
from ..._kernels.threads.team import Team
from ..scaling import Scaled, common_exponent, ldexp_array
from ..sketches.families import Core, ShiftedKhatriRao, Sketch
from .algebra import DenseAlgebra
from .lowering import Weighted
from .stack import Stack, stacked
from .term import Entrywise, Term, Train

# Scales need only be right to within many powers of two.
SCALING_WIDTH = 4


class OutOfRange(Exception):
    """The cores hold NaN or infinity, or are too badly scaled to be used as they are."""


class Source:
    """The `SweepSource` of dense cores: 2**exponent times a train of norm near 1.

    Bond k lies before mode k. At bonds 0 and d the rank is the number of terms: `weights` sums
    them on the left, and `right_weights` on the right.

    The first pass from the right must reach bond 0. It fixes one power of two per term and mode
    that keeps every later contraction and push in range, however long the train.
    """

    def __init__(
        self,
        weighted: Weighted,
        shape: tuple[int, ...],
        dtype: DType,
        team: Team,
        name: str,
        balanced: bool,
    ) -> None:
        self.shape, self.dtype, self.team, self.ndim = shape, dtype, team, len(shape)
        self.name, self.balanced, self.algebra = name, balanced, DenseAlgebra(team)
        self.coefficients = [weight for weight, _ in weighted]
        self.terms = [term for _, term in weighted]
        self.team.together(
            lambda: self, same=lambda s: (s.dtype, s.coefficients, [t.ranks for t in s.terms])
        )
        self.ranks: list[int] = self.terms[0].ranks
        if len(weighted) > 1:
            self.ranks = list(map(sum, zip(*(term.ranks for term in self.terms), strict=True)))
        self.zeros_are_checked = False  # against a higher precision
        self.is_stored = len(weighted) == 1 and isinstance(self.terms[0], Train)
        self.workspace = np.empty(0, self.dtype)
        self.right_weights = np.ones((len(self.terms), 1), dtype)
        self.forget_scales()

    @cached_property
    def offsets(self) -> Array:
        """For each bond, where each term's indices start."""
        offsets = np.zeros((self.ndim + 1, len(self.terms) + 1), np.intp)
        offsets[:, 1:] = np.array([term.ranks for term in self.terms]).T.cumsum(axis=1)
        return offsets

    @cached_property
    def parts(self) -> list[Term]:
        """What passes through a mode in one call: a term, or a stack of many small ones."""
        return stacked(self.terms, self.shape, self.dtype)

    @cached_property
    def first_terms(self) -> list[int]:
        """For each part, the number of terms before it; and last, the number of all."""
        return [0, *itertools.accumulate(part.ranks[0] for part in self.parts)]

    @cached_property
    def part_offsets(self) -> list[list[int]]:
        offsets: list[list[int]] = self.offsets[:, self.first_terms].tolist()
        return offsets

    def term_slices(self, k: int) -> Iterator[tuple[Term, slice, slice]]:
        """Each part with its rows and columns of core k."""
        rows, columns = self.part_offsets[k : k + 2]
        for j, part in enumerate(self.parts):
            yield part, slice(rows[j], rows[j + 1]), slice(columns[j], columns[j + 1])

    def changed(
        self, change: Callable[[Term], Term], shape: tuple[int, ...], dtype: DType, team: Team
    ) -> Source:
        """With each term changed. A stack is changed as a whole, so it is not made again."""
        weighted = list(zip(self.coefficients, map(change, self.terms), strict=True))
        other = Source(weighted, shape, dtype, team, self.name, self.balanced)
        other.parts = [
            change(part) if isinstance(part, Stack) else other.terms[first]
            for part, first in zip(self.parts, self.first_terms, strict=False)
        ]
        return other

    def mirrored(self) -> Source:
        """The same tensor with its modes in reverse order."""
        shape, team = self.shape[::-1], self.team.mirrored()
        return self.changed(lambda term: term.mirrored(), shape, self.dtype, team)

    def mapped(self, function: Entrywise, dtype: DType) -> Source:
        """The source with `function` of its stored cores, whose values have `dtype`."""
        return self.changed(lambda t: t.mapped(function, self.dtype), self.shape, dtype, self.team)

    def part(self, start: int, stop: int) -> Source:
        """The sum of some of the terms."""
        weighted = list(zip(self.coefficients[start:stop], self.terms[start:stop], strict=True))
        return Source(weighted, self.shape, self.dtype, self.team, self.name, self.balanced)

    def minus(self, cores: Sequence[Array], exponent: int) -> Source:
        """The difference from 2**exponent times a train."""
        pairs = zip(self.coefficients, self.terms, strict=True)
        weighted = [*pairs, (Scaled(-1.0, exponent), Train.of(cores))]
        other = Source(weighted, self.shape, self.dtype, self.team, self.name, self.balanced)
        other.parts = [*self.parts, other.terms[-1]]
        return other

    def with_scales_of(self, mirrored: Source) -> Source:
        """This source with the scales that its mirror image, in any precision, has fixed.

        The carries of a sweep over one of the two are then partial contractions of the other.
        The result serves only for pushes, because its weights have moved to the right end.
        """
        other = copy.copy(self)
        other.shifts = {self.ndim - 1 - k: shifts for k, shifts in mirrored.shifts.items()}
        other.zero_rows = {}
        weights, other.exponent = common_exponent(mirrored.term_scales())
        with np.errstate(under="ignore"):
            other.right_weights = np.array(weights, self.dtype)[:, None]
        other.weights = np.ones_like(other.right_weights.T)
        return other

    def stored_size(self) -> int:
        """The number of entries in the stored cores of all processes, roughly."""
        return sum(part.stored_size(self.shape) for part in self.parts)

    def flops(self) -> Array:
        """For each mode, the cost of `push` for one row and one slice."""
        return np.asarray(sum(part.flops() for part in self.parts))

    def operand_ranks(self) -> list[int] | None:
        """At each bond, the highest rank of the stored trains that an expression is made from."""
        ranks = [train.ranks for term in self.terms if (train := term.operand())]
        return None if self.is_stored or not ranks else list(map(max, zip(*ranks, strict=True)))

    def stored_core(self, k: int) -> Array | None:
        """Core k, if the source is one stored train."""
        return self.terms[0].core(k, self.dtype) if self.is_stored else None

    def fusable_core(self, k: int, rows: int) -> tuple[Array, float] | None:
        """Core k and its scale, if a push of so many rows can be fused with what follows it."""
        core = None if self.team.size > 1 or k + 1 in self.zero_rows else self.stored_core(k)
        if core is None or not fits_in_cache(rows, core):
            return None
        return core, 2.0 ** -self.shifts[k][0]

    def formed(self) -> tuple[Sequence[Array], int] | None:
        """The cores of a small, local source, and their exponent; None if scales need care."""
        trains = [cores for term in self.terms if (cores := term.formed(self.dtype))]
        pairs = zip(self.coefficients, self.terms, strict=True)
        sizes = [Scaled(weight.mantissa, weight.exponent + term.exponent) for weight, term in pairs]
        if len(trains) < len(sizes) or self.ndim < 2:
            return None
        if len(sizes) == 1 and sizes[0].mantissa == 1:
            return trains[0], sizes[0].exponent
        weights, exponent = common_exponent(sizes)
        reach = 100 if is_double(self.dtype) else 30
        if any(size.mantissa and size.exponent < exponent - reach for size in sizes):
            return None
        return sum_cores(trains, weights), exponent

    def forget_scales(self) -> None:
        self.shifts: dict[int, list[int]] = {}
        # Bond indices behind which all is zero. Nothing bounds their size on the left.
        self.zero_rows: dict[int, Array] = {}

    def has_tiny_entries(self, k: int, power: int = 1) -> bool:
        """Whether a zero in the `power` of a contraction through mode k could be an underflow."""
        if self.zeros_are_checked:
            return False
        low = min(part.smallest(k) for part in self.parts)
        limit: float = 2.0 ** ((-400 if is_double(self.dtype) else -60) / power)
        return -self.team.maximum(-low) < limit

    def choose_shifts(self, k: int, right: Array, power: int = 1) -> bool:
        """Fix the scales of mode k, and tell whether the `power` of `right` is in a safe range.

        If it is not and balancing has yet to be tried, raise `OutOfRange`.
        """
        self.shifts[k], flags = native.choose_shifts(right, self.offsets[k], power)
        if flags and not self.balanced:
            if flags != native.HAS_ZERO_ROW or self.has_tiny_entries(k, power):
                raise OutOfRange
        elif flags & native.HAS_NONFINITE and power == 1:
            raise OverflowError(f"{self.name} overflows {self.dtype}")
        if flags & native.HAS_ZERO_ROW:
            self.zero_rows[k] = np.flatnonzero(~right.any(axis=1))
        return not flags & ~native.HAS_ZERO_ROW

    def rescale(self, k: int, right: Array) -> Array:
        """Divide the rows of `right` by the scales of mode k, in place."""
        if k not in self.shifts:
            self.choose_shifts(k, right)
        native.apply_shifts(right, self.offsets[k], self.shifts[k])
        return right

    def term_scales(self) -> list[Scaled]:
        """What each row of the contraction at bond 0 must be multiplied by."""
        shifts = map(sum, zip(*self.shifts.values(), strict=True))
        scales = [
            Scaled(weight.mantissa, weight.exponent + term.exponent + shift)
            for weight, term, shift in zip(self.coefficients, self.terms, shifts, strict=True)
        ]
        for t in self.zero_rows.get(0, ()):
            scales[t] = Scaled(0.0, 0)
        return scales

    def fix_weights(self) -> None:
        weights, self.exponent = common_exponent(self.term_scales())
        with np.errstate(under="ignore"):
            self.weights = np.array([weights], self.dtype)

    def contract(self, k: int, right: Array, sketch: Core) -> Array:
        """The partial contraction at bond k (the paper's W) from the one at bond k + 1."""
        if len(self.parts) == 1:
            joined = self.parts[0].contract(k, right, sketch)
        else:
            parts = [
                term.contract(k, right[after], sketch) for term, _, after in self.term_slices(k)
            ]
            by_rows = all(part.flags.c_contiguous for part in parts)
            joined = side_by_side([part.T for part in parts], by_rows).T
        return self.rescale(k, self.team.total(joined))

    def random_sketch(self, rng: np.random.Generator, *groups: int) -> ShiftedKhatriRao:
        return ShiftedKhatriRao(rng, self.shape, self.dtype, self.team, groups)

    def partial_contractions(
        self, sketch: Sketch, stop: int = 0, keep: int | None = None
    ) -> dict[int, Array]:
        """The paper's W at bonds `stop` to d − 1, from the right.

        With a Khatri-Rao sketch this is its KRP-PartialContractionsRL, and with a Gaussian train
        its PartialContractionsRL. The terms of a sum are contracted one by one, and stacked.

        A long train needs a wide sketch to carry its columns along, but only a few of them at each
        bond. So only `keep` columns of each group are stored, scaled to the norm of the group. At
        bond 0 all columns are stored.
        """
        right = sketch.start.repeat(len(self.terms), axis=0)
        drifts, drift, found = sketch.drifts and bool(self.shifts), 0, {}
        limit = 200 if is_double(self.dtype) else 24
        for k in range(self.ndim - 1, stop - 1, -1):
            stored = right = self.contract(k, right, sketch.core(k))
            if drifts:
                right = right.copy()
                step = native.normalize(right)
                native.multiply_by_power(stored, max(-limit, min(limit, drift + step)) - step)
                drift += step
            if keep != 0 or k == 0:
                found[k] = stored
            if k and keep and isinstance(sketch, ShiftedKhatriRao):
                found[k] = sketch.narrowed(stored, keep)
        if stop == 0:
            self.fix_weights()
        return found

    def image(self, sketch: Sketch) -> Array:
        """The contraction of each term with all of `sketch`."""
        return self.partial_contractions(sketch, keep=0)[0]

    def fix_scales(self) -> None:
        """The first pass, for those who need nothing else of it. A narrow sketch serves."""
        self.image(self.random_sketch(np.random.default_rng(0), SCALING_WIDTH))

    def norm(self, right: Array) -> float:
        """The norm over 2**exponent, as the contraction at bond 0 gives or estimates it."""
        return math.sqrt(native.sum_squares(matmul(self.weights, right)))

    def scratch(self, rank: int, size: int, columns: int) -> Array:
        """Room for one core, reused by the next call."""
        count = rank * size * columns
        if count > len(self.workspace):
            # It grows by at least a quarter, so that slowly rising ranks allocate seldom.
            room = max(count, len(self.workspace) * 5 // 4)
            self.workspace = np.empty(0, self.dtype)  # free the old one first
            self.workspace = np.empty(room, self.dtype)
        return self.workspace[:count].reshape(rank, size, columns)

    def push_buffer(self, k: int, rows: int) -> Array:
        """Room for a push of so many rows through mode k."""
        return self.scratch(rows, self.terms[0].sizes[k], self.ranks[k + 1])

    def push(self, k: int, carry: Array) -> Array:
        """carry · core k as (c, n, r), valid until the next push."""
        out = self.push_buffer(k, len(carry))
        for (part, rows, after), first in zip(self.term_slices(k), self.first_terms, strict=False):
            if isinstance(part, Stack):  # each of its terms has a scale of its own
                shifts = np.repeat(self.shifts[k][first : first + part.count], part.each[k])
                part.push(k, ldexp_array(carry[:, rows], -shifts), out[:, :, after], 1.0, False)
            else:
                part.push(k, carry[:, rows], out[:, :, after], 2.0 ** -self.shifts[k][first], False)
        if k + 1 in self.zero_rows:
            out[:, :, self.zero_rows[k + 1]] = 0
        return out

    def unfolding(self, k: int, carry: Array) -> Array:
        return self.push(k, carry).reshape(-1, self.ranks[k + 1])

    def as_core(self, k: int, carry: Array, columns: Array) -> Array:
        return columns.reshape(len(carry), self.terms[0].sizes[k], columns.shape[1])

    def pull(self, k: int, block: Array) -> Array:
        """The push from the right, unscaled: (c, n, r), valid until the next push."""
        out = self.scratch(len(block), self.terms[0].sizes[k], self.ranks[k])
        for term, rows, after in self.term_slices(k):
            term.push(k, block[:, after], out[:, :, rows], 1.0, True)
        return out
