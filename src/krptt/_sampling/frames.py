"""Entries of entrywise products and functions, from the partial products of their factors.

A partial product costs r² per index and mode, and an entry of a grid then costs r.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Self, TypeAlias

import numpy as np

from .._base.cached import cached_property
from .._base.types import Array, DType
from .._contraction.scaling import ONE, Scaled, common_exponent
from .._contraction.sketches import probe
from .._contraction.terms.lowering import Weighted
from .._contraction.terms.products import Hadamard
from .._contraction.terms.real import RealPart
from .._contraction.terms.source import Source
from .._contraction.terms.term import Term, Train
from .._kernels.native import column_squares, matmul, normalize
from .._kernels.threads.team import SOLO
from .sides import Block, Sampler, Side

Formula: TypeAlias = Callable[[Sequence[Block]], Block]


def is_product(term: Term) -> bool:
    return isinstance(term, Hadamard) or (isinstance(term, RealPart) and is_product(term.inner))


def factors_of(term: Term) -> list[Term]:
    """What must be pushed to get the term's entries."""
    if isinstance(term, Hadamard):
        return [*factors_of(term.outer), *factors_of(term.inner)]
    return factors_of(term.inner) if isinstance(term, RealPart) and is_product(term) else [term]


class Factor:
    """A source, ready for pushes from either end."""

    def __init__(self, source: Source) -> None:
        source.fix_scales()
        self.ways = source, source.mirrored().with_scales_of(source)

    def end(self, from_right: bool) -> Block:
        return Block(self.ways[from_right].weights, 0 if from_right else self.ways[0].exponent)

    def extended(self, frame: Block, from_right: bool, depth: int) -> Block:
        pushed = self.ways[from_right].push(depth, frame.values)
        return Block(pushed.reshape(-1, pushed.shape[2]).copy(), frame.exponent)

    @cached_property
    def sketches(self) -> list[list[Array]]:
        """From each end, the contractions with a random sketch at each depth."""
        found = []
        for source in self.ways:
            sketch = source.random_sketch(np.random.default_rng(0), probe.ROUGH_WIDTH)
            found.append([source.weights.T * sketch.start])
            for k in range(source.ndim - 1):
                found[-1].append(sketch.core(k).sum_slices(source.push(k, found[-1][-1].T)))
                normalize(found[-1][-1])
        return found

    def mass(self, frame: Block, from_right: bool, depth: int) -> Array:
        """Up to a factor, an estimate of the sum of the squared entries behind each index."""
        rest = self.sketches[not from_right][self.ways[0].ndim - depth]
        return column_squares(matmul(frame.values, rest).T)


def _total(weights: list[Scaled], parts: list[Block]) -> Block:
    pairs = zip(weights, parts, strict=True)
    sizes = [Scaled(w.mantissa * bool(p.values.any()), w.exponent + p.exponent) for w, p in pairs]
    numbers, exponent = common_exponent(sizes)
    products = (number * part.values for number, part in zip(numbers, parts, strict=True))
    return Block(functools.reduce(np.add, products), exponent)


class FrameSampler(Sampler):
    """The entries of sources, whose products are taken entry by entry. Its own are the first's."""

    oversampling = 1.0  # entries are cheap, and with fewer a noise floor is amplified

    def __init__(self, sources: Sequence[Source]) -> None:
        self.shape = sources[0].shape
        self.factors: list[Factor] = []
        self.known: dict[tuple[int, DType], int] = {}
        self.inputs = [self._sum(source) for source in sources]

    def _factor(self, weighted: Weighted, dtype: DType, like: Source) -> int:
        source = Source(weighted, like.shape, dtype, like.team, like.name, like.balanced)
        self.factors.append(Factor(source))
        return len(self.factors) - 1

    def _term(self, term: Term, dtype: DType, like: Source) -> Formula:
        if isinstance(term, Hadamard):
            parts = [self._term(part, dtype, like) for part in (term.outer, term.inner)]

            def product(blocks: Sequence[Block]) -> Block:
                first, second = (part(blocks) for part in parts)
                return Block(first.values * second.values, first.exponent + second.exponent)

            return product
        if isinstance(term, RealPart) and is_product(term):
            inner, weight = self._term(term.inner, np.dtype(complex), like), term.weight

            def real(blocks: Sequence[Block]) -> Block:
                values, exponent = inner(blocks)
                return Block((weight * values).real.astype(dtype), exponent)

            return real
        if (id(term), dtype) not in self.known:
            self.known[id(term), dtype] = self._factor([(ONE, term)], dtype, like)
        index = self.known[id(term), dtype]
        return lambda blocks: blocks[index]

    def _sum(self, source: Source) -> Formula:
        dtype = np.promote_types(source.dtype, np.float64)
        pairs = list(zip(source.coefficients, source.terms, strict=True))
        weights = [weight for weight, term in pairs if is_product(term)]
        parts = [self._term(term, dtype, source) for term in source.terms if is_product(term)]
        if plain := [pair for pair in pairs if not is_product(pair[1])]:
            index = self._factor(plain, dtype, source)
            weights, parts = [*weights, ONE], [*parts, lambda blocks: blocks[index]]
        if weights == [ONE]:
            return parts[0]
        return lambda blocks: _total(weights, [part(blocks) for part in parts])

    def end(self, from_right: bool) -> Side:
        frames = tuple(factor.end(from_right) for factor in self.factors)
        return super().end(from_right)._replace(frames=frames)

    def extended(self, side: Side) -> Side:
        pairs = zip(self.factors, side.frames, strict=True)
        frames = tuple(
            factor.extended(frame, side.from_right, side.depth) for factor, frame in pairs
        )
        return super().extended(side)._replace(frames=frames)

    def factor_grids(self, near: Side, far: Side) -> list[Block]:
        return [
            Block(matmul(first.values, second.values.T), first.exponent + second.exponent)
            for first, second in zip(near.frames, far.frames, strict=True)
        ]

    def input_grids(self, blocks: Sequence[Block]) -> list[Block]:
        with np.errstate(under="ignore"):
            return [formula(blocks) for formula in self.inputs]

    def combined(self, blocks: Sequence[Block], near: Side, far: Side) -> Block:
        return self.input_grids(blocks)[0]

    def grid(self, near: Side, far: Side) -> Block:
        return self.combined(self.factor_grids(near, far), near, far)

    def beside(self, cores: Sequence[Array], exponent: int) -> Self:
        """The same sampler, with a train as one more factor that no input uses."""
        both = copy.copy(self)
        weighted: Weighted = [(Scaled(1.0, exponent), Train.of(cores))]
        # Orthonormal cores are as balanced as can be.
        source = Source(weighted, self.shape, cores[0].dtype, SOLO, "the fit", balanced=True)
        both.factors = [*self.factors, Factor(source)]
        return both
