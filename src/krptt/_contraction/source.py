"""The input of a sweep: a weighted sum of terms, joined along the rank axis."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._base.types import Array, DType
from .._kernels import scale
from .._kernels.orthogonal import gram_r
from .._kernels.products import matmul
from .._kernels.team import Team
from .lowering import Weighted
from .scaling import Scaled, common_exponent, is_double
from .sketches import Core, Sketch


class OutOfRange(Exception):
    """The cores hold NaN or infinity, or are too badly scaled to be used as they are."""


class Source:
    """An expression as 2**exponent times a train of norm near 1, with `ranks` at its bonds.

    Bond k lies before mode k. At bonds 0 and d the rank is the number of terms: `weights` sums
    them on the left, and ones do on the right.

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
        self.name, self.balanced = name, balanced
        self.coefficients = [weight for weight, _ in weighted]
        self.terms = [term for _, term in weighted]
        self.team.together(
            lambda: self, same=lambda s: (s.dtype, s.coefficients, [t.ranks for t in s.terms])
        )
        self.offsets = np.zeros((self.ndim + 1, len(weighted) + 1), np.intp)
        self.offsets[:, 1:] = np.array([term.ranks for term in self.terms]).T.cumsum(axis=1)
        self.ranks: list[int] = self.offsets[:, -1].tolist()
        self.workspace = np.empty(0, self.dtype)
        self.forget_scales()

    def forget_scales(self) -> None:
        self.shifts: dict[int, list[int]] = {}
        # Bond indices behind which all is zero. Nothing bounds their size on the left.
        self.zero_rows: dict[int, Array] = {}

    def has_tiny_entries(self, k: int) -> bool:
        """Whether a zero in a contraction through mode k could be an underflow."""
        low = min(term.smallest(k) for term in self.terms)
        return -self.team.maximum(-low) < 2.0 ** (-400 if is_double(self.dtype) else -60)

    def rescale(self, k: int, right: Array) -> Array:
        right = np.ascontiguousarray(right)
        if k not in self.shifts:
            self.shifts[k], flags = scale.choose_shifts(right, self.offsets[k])
            if flags and not self.balanced:
                if flags != scale.HAS_ZERO_ROW or self.has_tiny_entries(k):
                    raise OutOfRange
            elif flags & scale.HAS_NONFINITE:
                raise OverflowError(f"{self.name} overflows {self.dtype} at mode {k}")
            if flags & scale.HAS_ZERO_ROW:
                self.zero_rows[k] = np.flatnonzero(~right.any(axis=1))
        scale.apply_shifts(right, self.offsets[k], self.shifts[k])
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
        if len(self.terms) == 1:
            joined = self.terms[0].contract(k, right, sketch)
        else:
            rows = self.offsets[k + 1].tolist()
            joined = np.concatenate(
                [
                    term.contract(k, right[rows[t] : rows[t + 1]], sketch)
                    for t, term in enumerate(self.terms)
                ]
            )
        return self.rescale(k, self.team.total(joined))

    def sketched(self, sketch: Sketch, stop: int = 0) -> dict[int, Array]:
        """The partial contractions with `sketch` at bonds `stop` to d − 1."""
        right = sketch.start.repeat(len(self.terms), axis=0)
        drifts, drift, found = sketch.drifts and bool(self.shifts), 0, {}
        limit = 200 if is_double(self.dtype) else 24
        for k in range(self.ndim - 1, stop - 1, -1):
            found[k] = right = self.contract(k, right, sketch.core(k))
            if drifts:
                right = right.copy()
                step = scale.normalize(right)
                scale.multiply_by_power(found[k], max(-limit, min(limit, drift + step)) - step)
                drift += step
        if stop == 0:
            self.fix_weights()
        return found

    def factored(
        self, distortion: float, on_reflectors: Callable[[int], None] | None = None
    ) -> dict[int, Array]:
        """The lossless sketch: W at each bond with W Wᴴ the Gram matrix of the part on its right.

        This is right-to-left orthogonalisation without the Q factors. `on_reflectors` is told of
        each mode that is about to need the slow, Householder kind, and may raise.
        """
        right, found = np.ones((len(self.terms), 1), self.dtype), {}
        triangular, failures = False, 0
        for k in reversed(range(self.ndim)):
            rank, size, width = self.ranks[k], self.terms[0].sizes[k], right.shape[1]
            opened = self.scratch(rank, size, width)
            rows, after = self.offsets[k].tolist(), self.offsets[k + 1].tolist()
            for t, term in enumerate(self.terms):
                part = right[after[t] : after[t + 1]]
                term.times_right(k, part, opened[rows[t] : rows[t + 1]], triangular)
            reduced = opened.reshape(rank, size * width).T
            reducible = self.team.size > 1 or size * width > rank
            if reducible:
                # Ill-conditioned modes come in runs, so after two most tries would be wasted.
                try_cholesky = failures < 2 or failures % 4 == 3
                factor = gram_r(reduced, distortion, self.team) if try_cholesky else None
                failures = failures + 1 if factor is None else 0
                if factor is None and on_reflectors:
                    on_reflectors(k)
                reduced = self.team.householder_r(reduced) if factor is None else factor
            triangular = reducible and len(self.terms) == 1 and len(reduced) == rank
            found[k] = right = self.rescale(k, reduced.T.copy())
        self.fix_weights()
        return found

    def norm(self, right: dict[int, Array]) -> float:
        """The norm over 2**exponent, as the contractions `right` give or estimate it."""
        return math.sqrt(scale.sum_squares(matmul(self.weights, right[0])))

    def scratch(self, rank: int, size: int, columns: int) -> Array:
        """Room for one core, reused by the next call."""
        count = rank * size * columns
        if count > len(self.workspace):
            self.workspace = np.empty(0, self.dtype)  # free the old one first
            self.workspace = np.empty(count + count // 4, self.dtype)
        return self.workspace[:count].reshape(rank, size, columns)

    def push(self, k: int, carry: Array) -> Array:
        """carry · core k as (c, n, r), valid until the next push."""
        out = self.scratch(len(carry), self.terms[0].sizes[k], self.ranks[k + 1])
        before, after = self.offsets[k].tolist(), self.offsets[k + 1].tolist()
        for t, (term, shift) in enumerate(zip(self.terms, self.shifts[k], strict=True)):
            part = carry[:, before[t] : before[t + 1]]
            term.push(k, part, out[:, :, after[t] : after[t + 1]], 2.0**-shift, False)
        if k + 1 in self.zero_rows:
            out[:, :, self.zero_rows[k + 1]] = 0
        return out
