"""A sum of Kronecker products times a term."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence

import numpy as np

from ..._base.types import Array, DType
from ..cores.canonical import push_core
from ..scaling import ONE
from ..sketches.families import Core
from .factors import Edge, ModeFactor
from .lowering import Leaves
from .merged import Merged
from .products import Composite
from .source import Source
from .term import Entrywise, Term, Train, sum_core_slices


class KroneckerApplied(Composite):
    """The operator is a graph of factors. Each acts on what the inner term pushed."""

    # One pass over memory costs about as much as this many flops per entry.
    PASS_FLOPS = 40.0

    def __init__(
        self, edges: list[list[Edge]], ranks: list[int], output_shape: Sequence[int], inner: Term
    ) -> None:
        super().__init__(ranks, output_shape, 0, inner)
        self.edges = edges

    def finish(self, k: int, half: Array, out: Array, backward: bool) -> None:
        written = set()
        # An overflow or a NaN is found in the contraction, and reported from there.
        with np.errstate(all="ignore"):
            for left, right, factor in self.edges[k]:
                near, far = (right, left) if backward else (left, right)
                part = factor.apply(half[:, near]) if factor else half[:, near]
                if far in written:
                    out[:, :, far] += part
                else:
                    out[:, :, far] = part
                    written.add(far)

    def chunk_rows(self, row_bytes: int) -> int:
        return sys.maxsize  # a factor may be a solver, which likes all its columns at once

    def mapped(self, function: Entrywise, dtype: DType) -> Term:
        # A factor may be the user's code, with neither entries nor a transpose.
        term = KroneckerOnTrain(self.edges, self.outer_ranks, self.sizes, self.inner.stored(dtype))
        term.mapping = function, dtype
        return term

    def mirrored(self) -> Term:
        edges = [[Edge(b, a, factor) for a, b, factor in mode] for mode in self.edges[::-1]]
        return kronecker(edges, self.outer_ranks[::-1], self.sizes[::-1], self.inner.mirrored())

    def outer_flops(self) -> Array:
        return np.array([self.PASS_FLOPS * len(edges) for edges in self.edges])

    def smallest(self, k: int) -> float:
        return self.inner.smallest(k)

    def formed(self, dtype: DType) -> Sequence[Array] | None:
        cores = self.inner.formed(dtype)
        if cores is None:
            return None
        term = KroneckerOnTrain(self.edges, self.outer_ranks, self.sizes, Train.of(cores))
        return [term.core(k, dtype) for k in range(len(cores))]


class KroneckerOnTrain(KroneckerApplied):
    """On a plain train each factor acts on the core instead, which is the smaller array."""

    inner: Train
    mapping: tuple[Entrywise, DType] | None = None

    def blocks(self, k: int, dtype: DType) -> Iterator[tuple[slice, slice, Array]]:
        """The nonzero blocks of core k, one at a time: rows, columns and values."""
        core = self.inner.core(k, self.mapping[1] if self.mapping else dtype)
        rows, _, columns = core.shape
        for left, right, factor in self.edges[k]:
            with np.errstate(all="ignore"):
                values = np.ascontiguousarray(factor.apply(core)) if factor else core
            yield (
                slice(left * rows, (left + 1) * rows),
                slice(right * columns, (right + 1) * columns),
                self.mapping[0](values) if self.mapping else values,
            )

    def push(self, k: int, block: Array, out: Array, alpha: float, backward: bool) -> None:
        written = set()
        for rows, columns, core in self.blocks(k, block.dtype):
            near, far = (columns, rows) if backward else (rows, columns)
            target = out[:, :, far]
            part = np.empty_like(target) if far.start in written else target
            push_core(block[:, near], core.T if backward else core, part, alpha)
            if part is not target:
                with np.errstate(all="ignore"):
                    target += part
            written.add(far.start)

    def sum_slices(self, k: int, per_slice: Array, out: Array, lower: bool = False) -> None:
        out[...] = 0
        for rows, columns, core in self.blocks(k, out.dtype):
            sum_core_slices(core, per_slice[columns], out[rows], 1.0)

    def contract(self, k: int, right: Array, sketch: Core) -> Array:
        out = np.zeros((self.ranks[k], sketch.width), right.dtype)
        for rows, columns, core in self.blocks(k, right.dtype):
            with np.errstate(all="ignore"):
                out[rows] += sketch.contract(core, right[columns])
        return out

    def core(self, k: int, dtype: DType) -> Array:
        out = np.zeros((self.ranks[k], self.sizes[k], self.ranks[k + 1]), dtype)
        for rows, columns, core in self.blocks(k, dtype):
            with np.errstate(all="ignore"):
                out[rows, :, columns] += core
        return out

    def flops(self) -> Array:
        return self.inner.flops() * [len(edges) for edges in self.edges]


def kronecker(
    edges: list[list[Edge]], ranks: list[int], output_shape: Sequence[int], inner: Term
) -> Term:
    kind = KroneckerOnTrain if isinstance(inner, Train) else KroneckerApplied
    return kind(edges, ranks, output_shape, inner)


def reduced(
    term: Term,
    factors: Sequence[ModeFactor | None],
    kept: Sequence[int],
    dtype: DType,
    leaves: Leaves,
) -> Term:
    """One factor on each mode, and the modes that are not `kept` merged away."""
    shape = tuple(f.shape[0] if f else n for f, n in zip(factors, term.sizes, strict=True))
    term = kronecker([[Edge(0, 0, f)] for f in factors], [1] * (len(shape) + 1), shape, term)
    if len(kept) == len(shape):
        return term
    source = Source([(ONE, term)], shape, dtype, leaves.team, leaves.name, leaves.balance)
    source.fix_scales()
    shifts = [source.shifts[k][0] for k in range(len(shape))]
    return Merged(term, kept, [2.0**-shift for shift in shifts], term.exponent + sum(shifts))
