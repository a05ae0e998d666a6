"""A sum of Kronecker products times a term."""

from __future__ import annotations

import copy
import sys
from collections.abc import Iterator, Sequence

import numpy as np

from ..._base.cached import cached_property
from ..._base.types import Array, DType
from ..._kernels.threads.team import Team
from ..cores.canonical import push_core
from ..scaling import ONE
from ..sketches.families import Core
from .factors import Edge, ModeFactor
from .lowering import Leaves
from .merged import Merged
from .products import Composite
from .shared_factors import Exchanged, completed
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

    def finish(self, k: int, partial: Array, out: Array, backward: bool) -> None:
        written = set()
        # An overflow or a NaN is found in the contraction, and reported from there.
        with np.errstate(all="ignore"):
            for edge in self.edges[k]:
                near, far = (edge.right, edge.left) if backward else (edge.left, edge.right)
                part = edge.apply(partial[:, near])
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
        edges = [[edge.mirrored() for edge in mode] for mode in self.edges[::-1]]
        return kronecker(edges, self.outer_ranks[::-1], self.sizes[::-1], self.inner.mirrored())

    def outer_flops(self) -> Array:
        return np.array([self.PASS_FLOPS * len(edges) for edges in self.edges])

    def smallest(self, k: int) -> float:
        return self.inner.smallest(k)

    def operand(self) -> Train | None:
        # By the factors, since one process's sizes may agree where the whole ones do not.
        shapes = (edge.factor.shape for mode in self.edges for edge in mode if edge.factor)
        return super().operand() if all(rows == columns for rows, columns in shapes) else None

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

    def product(self, k: int, j: int, core: Array) -> Array:
        """The factor of edge j times core k."""
        with np.errstate(all="ignore"):
            product = self.edges[k][j].apply(core)
        return core if product is core else np.ascontiguousarray(product)

    def blocks(self, k: int, dtype: DType) -> Iterator[tuple[slice, slice, Array]]:
        """The nonzero blocks of core k, one at a time: rows, columns and values."""
        core = self.inner.core(k, self.mapping[1] if self.mapping else dtype)
        rows, _, columns = core.shape
        for j, (left, right, _, _) in enumerate(self.edges[k]):
            values = self.product(k, j, core)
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


class KroneckerOnSharedTrain(KroneckerOnTrain):
    """An exchange costs more than the product, so each pass over the term reuses the first's."""

    origin: KroneckerOnSharedTrain | None = None  # of which this is the mirror image

    @cached_property
    def known(self) -> dict[tuple[int, int, DType], Array]:
        return {}

    def product(self, k: int, j: int, core: Array) -> Array:
        if not isinstance(self.edges[k][j].factor, Exchanged):
            return super().product(k, j, core)
        if self.origin:
            return self.origin.product(len(self.sizes) - 1 - k, j, core.T).T
        if (key := (k, j, core.dtype)) not in self.known:
            self.known[key] = super().product(k, j, core)
        return self.known[key]

    def mapped(self, function: Entrywise, dtype: DType) -> Term:
        term = copy.copy(self)
        term.known, term.mapping = self.known, (function, dtype)
        return term

    def mirrored(self) -> Term:
        term = super().mirrored()
        assert isinstance(term, KroneckerOnSharedTrain)
        term.origin = self
        return term


def kronecker(
    edges: list[list[Edge]], ranks: list[int], output_shape: Sequence[int], inner: Term
) -> Term:
    if not isinstance(inner, Train):
        return KroneckerApplied(edges, ranks, output_shape, inner)
    is_shared = any(isinstance(edge.factor, Exchanged) for mode in edges for edge in mode)
    kind = KroneckerOnSharedTrain if is_shared else KroneckerOnTrain
    return kind(edges, ranks, output_shape, inner)


def reduced(
    term: Term,
    factors: list[ModeFactor | None],
    kept: tuple[int, ...],
    shape: tuple[int, ...],
    dtype: DType,
    team: Team,
    leaves: Leaves,
) -> Term:
    """One factor on each mode, which gives `shape`, and the modes not `kept` merged away."""

    def times(row: list[ModeFactor | None]) -> Term:
        edges = [[Edge(0, 0, factor)] for factor in row]
        return kronecker(edges, [1] * (len(shape) + 1), team.held(shape), term)

    if len(kept) == len(shape):
        return times(factors)
    source = Source([(ONE, times(factors))], shape, dtype, team, leaves.name, leaves.balance)
    source.fix_scales()
    shifts = [source.shifts[k][0] for k in range(len(shape))]
    whole = times(completed(factors, kept, team))
    scales, exponent = [2.0**-shift for shift in shifts], term.exponent + sum(shifts)
    return Merged(whole, kept, scales, exponent, shape if team.size > 1 else ())
