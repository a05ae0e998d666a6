"""Inner products of sources, a few terms at a time, in memory that is linear in their number."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ..._base.types import Array
from ..._contraction.cores.balance import balanced, is_tame
from ..._contraction.cores.canonical import times_left
from ..._contraction.scaling import Scaled, common_exponent, total
from ..._contraction.sketches.families import DenseCore
from ..._contraction.terms.source import OutOfRange, Source
from ..._contraction.terms.term import Term, Train
from ..._kernels import native
from ..._kernels.native import overlap
from ..deterministic.compiled import is_small
from ..sweep.working_memory import require_working_memory

# Small terms are formed together up to this rank: gemm needs about as much to run at its rate,
# and the zeros between the terms cost in proportion.
BUNDLE_RANK = 24

Weighted = tuple[Scaled, Sequence[Array]]


def _bundles(source: Source) -> Iterator[Source]:
    start, rank = 0, 0
    for t, term in enumerate([] if is_small(source) else source.terms):
        if rank and rank + max(term.ranks) > BUNDLE_RANK:
            yield source.part(start, t)
            start, rank = t, 0
        rank += max(term.ranks)
    yield source.part(start, len(source.terms)) if start else source


def _as_trains(source: Source) -> list[Weighted] | None:
    """Trains that add up to it; None if a product is too large to form, or scales need care."""
    trains: list[Weighted] = []
    for bundle in _bundles(source):
        is_stored = all(type(term) is Train for term in bundle.terms)
        may_form = is_small(bundle) and not (is_stored and len(bundle.terms) == 1)
        if may_form and (formed := bundle.formed()):
            trains.append((Scaled(1.0, formed[1]), formed[0]))
        elif is_stored:
            for weight, term in zip(bundle.coefficients, bundle.terms, strict=True):
                cores = term.formed(source.dtype) or ()
                trains.append((weight.times(Scaled(1.0, term.exponent)), cores))
        else:
            return None
    return trains


def _with_each(bra: Weighted, kets: Iterable[Weighted]) -> Scaled | None:
    values = []
    for weight, cores in kets:
        if not (found := overlap(bra[1], cores)):
            return None
        values.append(weight.times(Scaled(*found)))
    return total(values).times(bra[0].conj())


def zipped(bra: Source, ket: Source) -> Scaled | None:
    """The inner product in compiled calls, if the terms are stored or small; else None."""
    if bra.balanced or bra.team.size > 1:
        return None
    bras = _as_trains(bra)
    kets = bras if bra is ket else bras and _as_trains(ket)
    if not (bras and kets):
        return None
    values = []
    for j, first in enumerate(bras):
        if bra is ket:  # each pair once; only the real part is then right
            kets = [first, *((Scaled(w.mantissa, w.exponent + 1), cores) for w, cores in bras[:j])]
        if (value := _with_each(first, kets)) is None:
            return None
        values.append(value)
    return total(values)


def cancelling_norm(source: Source) -> Scaled:
    """From the inner products of all pairs of terms, in twice the precision."""
    dtype, trains, sizes = np.promote_types(source.dtype, "d"), [], []
    for weight, term in zip(source.coefficients, source.terms, strict=True):
        cores = [term.core(k, dtype) for k in range(source.ndim)]
        if not is_tame(cores, source.team) and not source.balanced:
            raise OutOfRange
        even, exponent = balanced(cores, source.name, source.team)
        trains.append([np.ascontiguousarray(even[k]) for k in range(source.ndim)])
        # A zero has no scale, and must not set that of the others.
        is_zero = not trains[-1][0].any()
        sizes.append(weight.times(Scaled(float(not is_zero), term.exponent + exponent)))
    weights, exponent = common_exponent(sizes)
    pairs = zip(weights, trains, strict=True)
    square = native.compensated_square([[np.full((1, 1, 1), w, dtype), *c] for w, c in pairs])
    return Scaled(math.sqrt(max(square, 0.0)), exponent)


class _TermCore:
    """Mode k of a product, in the role of a sketch."""

    def __init__(self, term: Term, k: int) -> None:
        self.term, self.k, self.width = term, k, term.ranks[k]

    def contract(self, core: Array, right: Array) -> Array:
        return self.sum_slices(times_left(right.T, core.T))

    def sum_slices(self, per_slice: Array) -> Array:
        out = np.empty((self.width, per_slice.shape[2]), per_slice.dtype)
        self.term.sum_slices(self.k, per_slice, out)
        return out.T


def _check_columns(k: int, right: Array, bra: Source, ket: Source) -> None:
    """The range check that `Source` makes on the ket's bond index, for the bra's."""
    offsets = np.array([0, right.shape[1]], np.intp)
    flags = native.choose_shifts(right.T, offsets)[1]
    if flags & native.HAS_EXTREME_ROW or (
        (flags or k in ket.zero_rows) and bra.has_tiny_entries(k)
    ):
        raise OutOfRange


def term_by_term(bra: Source, ket: Source) -> Scaled:
    """The inner product. Each term of one takes a pass over the other, whose terms share it."""
    if len(bra.terms) > len(ket.terms):
        return term_by_term(ket, bra).conj()
    sums = []
    for weight, term in zip(bra.coefficients, bra.terms, strict=True):
        require_working_memory(ket, max(term.ranks), kept=False)
        ket.forget_scales()
        right = np.ones((len(ket.terms), 1), ket.dtype)
        conjugate = term.mapped(np.ndarray.conj, ket.dtype)
        for k in reversed(range(ket.ndim)):
            stored = isinstance(conjugate, Train)
            mode = DenseCore(conjugate.core(k, ket.dtype)) if stored else _TermCore(conjugate, k)
            right = ket.contract(k, right, mode)
            if not ket.balanced:
                _check_columns(k, right, bra, ket)
        pairs = zip(ket.term_scales(), right[:, 0].tolist(), strict=True)
        row = total([size.times(Scaled(value, 0)) for size, value in pairs])
        sums.append(row.times(Scaled(weight.mantissa.conjugate(), weight.exponent + term.exponent)))
    return total(sums)
