"""The ways into the walks. They first form those parts that are too deep to recurse through."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..._base.hardware import BATCH
from ..._base.memory import require_memory
from ..._base.types import Array, DType
from ..._contraction.dense import entries as dense
from ..._contraction.dense.tt_svd import decompose
from ..._contraction.passes.values import Values, Wanted, expand_source, gather_source
from ..._contraction.scaling import Scaled, ldexp_array
from ..._contraction.terms.lowering import formed_cores
from ..._contraction.terms.source import OutOfRange, Source
from ..._contraction.terms.stack import by_kind
from ..nodes.expression import Expression
from ..nodes.tree import MAX_DEPTH, fold
from ..trains.like import train_like
from ..trains.rewrites import promoted
from ..trains.train import TensorTrain
from .blocks import block_source
from .sizes import size_of
from .terms import terms_of
from .values import values_of

T = TypeVar("T")

# A term is pushed through its factors by recursion, so it may have only so many.
MOST_FACTORS = 4 * MAX_DEPTH


def source_of(x: Expression, name: str, balanced: bool, dtype: DType | None = None) -> Source:
    dtype = x.dtype if dtype is None else dtype
    terms = by_kind(terms_of(_with_short_terms(x, dtype), name, balanced))
    return Source(terms, x.shape, dtype, x._team, name, balanced)


def with_source(
    x: Expression, name: str, action: Callable[[Source], T], dtype: DType | None = None
) -> T:
    """Run `action` on x as it is, and again on balanced cores if it turns out to need them."""
    try:
        return action(source_of(x, name, False, dtype))
    except OutOfRange:
        pass
    return action(source_of(x, name, True, dtype))


def evaluate(x: Expression) -> TensorTrain:
    name = "the expression"
    if blocks := block_source(x, name):
        exact = train_like(x, [blocks.core(k) for k in range(x.ndim)])
        return exact._scaled(Scaled(1.0, blocks.exponent)).evaluate()
    short = _with_short_terms(x, x.dtype)
    try:
        cores = formed_cores(terms_of(short, name, balance=False), x.dtype, x._team)
    except FloatingPointError:
        terms_of(short, name, balance=True)  # names the core at fault
        raise
    except OutOfRange:
        cores = formed_cores(terms_of(short, name, balance=True), x.dtype, x._team)
    return train_like(x, cores)


def scaled_values(x: Expression, indices: Array | None) -> Values:
    """At these indices, or else at all."""
    wanted = Wanted(indices, np.finfo(x.dtype).dtype)
    return values_of(_shallow(x, wanted.precision), wanted, _values_by_source)


def dense_array(x: Expression) -> Array:
    dense.require_array(x.shape, x.dtype)
    return dense.finished(*scaled_values(x, None), x.dtype).reshape(x.shape)


def entries_at(x: Expression, indices: Array) -> Array:
    mantissas, exponents = scaled_values(x, indices)
    return ldexp_array(mantissas.astype(x.dtype), exponents)


def _values_by_source(node: Expression, wanted: Wanted) -> Values:
    x = node._rebuilt([_compacted(promoted(part, wanted.precision)) for part in node._children])
    indices, dtype = wanted.indices, np.promote_types(x.dtype, wanted.precision)
    if indices is None:
        return with_source(x, "the expression", expand_source, dtype)
    return with_source(x, "the expression", lambda source: gather_source(source, indices), dtype)


def _compacted(x: Expression) -> Expression:
    """A nested operand of few entries is made dense, rather than multiplied out."""
    size, count = size_of(x), math.prod(x.shape)
    if x._team.is_distributed or count > 4 * BATCH:
        return x
    if size.rank <= max(4 * size.stored_rank**2, math.isqrt(count)):
        return x
    mantissas, exponent = scaled_values(x, None)
    cores = decompose(mantissas.astype(x.dtype), x.shape).cores
    return train_like(x, cores)._scaled(Scaled(1.0, int(exponent)))


def _shallow(x: Expression, dtype: DType) -> Expression:
    """The same tensor, with parts formed where it is nested too deeply to recurse through."""

    def visit(node: Expression, parts: list[Expression]) -> Expression:
        node = node._rebuilt(parts) if parts else node
        return _formed_train(_compacted(node)) if node._depth >= MAX_DEPTH else node

    return x if x._depth <= MAX_DEPTH + 1 else fold(promoted(x, dtype), visit)


def _with_short_terms(x: Expression, dtype: DType) -> Expression:
    """As `_shallow`, also for the terms: ``x ** 512`` is 9 nodes deep, but has 512 factors."""

    def visit(node: Expression, parts: list[Expression]) -> Expression:
        node = node._rebuilt(parts) if parts else node
        if size_of(node).factors <= MOST_FACTORS:
            return node
        return node._rebuilt([_formed_train(_compacted(p)) if p._depth else p for p in parts])

    x = _shallow(x, dtype)
    is_short = 2**x._depth <= MOST_FACTORS or size_of(x).factors <= MOST_FACTORS
    return x if is_short else fold(promoted(x, dtype), visit)


def _formed_train(x: Expression) -> TensorTrain:
    """The exact train, with its scale kept apart."""

    def scale_of(source: Source) -> int:
        size = max(source.ranks) * x.dtype.itemsize
        require_memory(size, "multiplying out the expression", "round() its factors first")
        source.fix_scales()
        return source.exponent

    exponent = with_source(x, "the expression", scale_of)
    return x._scaled(Scaled(1.0, -exponent)).evaluate()._scaled(Scaled(1.0, exponent))
