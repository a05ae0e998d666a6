"""From any operator to its modes."""

from __future__ import annotations

import contextlib
import itertools
import math
from typing import NamedTuple

import numpy as np

from ..._base.hardware import DENSE_MODE
from ..._base.precision import is_double
from ..._base.types import DType
from ..._contraction.cores.balance import balanced, is_tame
from ..._contraction.scaling import Scaled, common_exponent
from ..._kernels.native import normalize
from ..._kernels.threads.team import SOLO
from ..._tensors.forming.entries import entries_of
from ..._tensors.forming.exact import exact_operator
from ..._tensors.forming.memo import remembered
from ..._tensors.forming.merging import TooLarge, merged
from ..._tensors.lowering.bounds import log_norm_bound
from ..._tensors.lowering.sizes import operator_rank
from ..._tensors.nodes.operator import Operator, OperatorProduct, OperatorSum, StoredOperator
from ..._tensors.nodes.tree import fold
from ..._tensors.operators.charged import ChargedOperator
from ..._tensors.operators.kronecker import GraphOperator, KroneckerOperator, of_table
from ..._tensors.operators.tt_operator import DiagonalOperator, TTOperator
from ..._tensors.trains.train import TensorTrain
from .modes import GraphMode, ModeOperator, ProductMode, SumMode

# Products are multiplied out and compressed up to this rank. Beyond it they stay factors.
MERGED_RANK = 256
# So few cores of moderate size cannot drift out of range, and need no balancing.
SHORT = 16
# A factor within this power of two can go into a core of moderate size, even in single precision.
MODERATE = 32

Modes = tuple[list[ModeOperator], int]  # and the power of two that they are divided by


class SweptOperator(TTOperator):
    """One whose ranks are already as low as `swept_form` can make them."""

    __slots__ = ("_has_true_factors",)
    _shares_cores = False


class OperatorForms(NamedTuple):
    """One operator on trains of this shape: as it was given, and as `swept_form` has made it."""

    given: Operator
    swept: Operator
    shape: tuple[int, ...]


def _product_rank(A: Operator) -> int:
    """The highest rank of a product in A, multiplied out."""

    def visit(node: Operator, parts: list[tuple[int, int]]) -> tuple[int, int]:
        if isinstance(node, StoredOperator):
            return operator_rank(node), 0
        ranks, products = zip(*parts, strict=True)
        if isinstance(node, OperatorSum):
            return sum(ranks), max(products)
        return math.prod(ranks), math.prod(ranks)

    return fold(A, visit)[1]


def _is_square(A: Operator) -> bool:
    found: bool = fold(A, lambda node, parts: all(parts) and node.input_shape == node.output_shape)
    return found


def swept_form(A: Operator, shape: tuple[int, ...], dtype: DType) -> Operator:
    """A at its cheapest for very many products: mostly one stored operator of low rank."""
    if isinstance(A, SweptOperator | ChargedOperator):
        return A
    if isinstance(A, OperatorSum) and len(A.parts) == 1:
        # A loop of time steps makes a new multiple of the same operator in each call.
        [(weight, part)] = A.parts
        if abs(weight.exponent) < MODERATE and max(shape) <= DENSE_MODE:
            return _times(weight, swept_form(part, shape, dtype))
    # None stands for A itself, which must not hold a reference to itself.
    key = "swept", shape, np.finfo(dtype).dtype
    return remembered(A, key, lambda: _swept(A, shape, dtype)) or A


def _times(weight: Scaled, A: Operator) -> Operator:
    if not isinstance(A, SweptOperator) or not is_tame(A._merged_cores()[:1], SOLO):
        return A._scaled(weight)
    with np.errstate(under="ignore"):
        multiple = SweptOperator([weight.value() * A.cores[0], *A.cores[1:]])
    multiple._has_true_factors = A._has_true_factors
    return multiple


def _swept(given: Operator, shape: tuple[int, ...], dtype: DType) -> Operator | None:
    is_large = max(shape) > DENSE_MODE
    A = merged(given, dtype, products=is_large)
    is_sparse = is_large and fold(A, lambda B, parts: any(parts) or isinstance(B, GraphOperator))
    if not is_sparse and _product_rank(A) <= MERGED_RANK:
        with contextlib.suppress(TooLarge):
            wide = np.promote_types(A.dtype, np.finfo(dtype).dtype)
            swept = SweptOperator(exact_operator(A, shape, wide).cores)
            swept._has_true_factors = isinstance(A, KroneckerOperator)
            return swept
    return None if A is given else A


def _of_graph(A: GraphOperator, shape: tuple[int, ...], dtype: DType) -> Modes:
    (edges, ranks), bound = A._graph, log_norm_bound(A, 2)
    exponent = max(-1000, min(1000, round(bound / math.log(2)))) if math.isfinite(bound) else 0
    scales = [2.0**-exponent, *[1.0] * (len(shape) - 1)]
    parts = zip(edges, itertools.pairwise(ranks), shape, [dtype] * len(shape), scales, strict=True)
    return [GraphMode(*part) for part in parts], exponent


def _of_cores(A: Operator, shape: tuple[int, ...], dtype: DType) -> Modes:
    cores = list(entries_of(A, shape, dtype).evaluate().cores)
    if is_double(dtype) and len(shape) <= SHORT and is_tame(cores, SOLO):
        cores = [core.copy() for core in cores]
        exponent = sum(map(normalize, cores))
    else:
        scaled, exponent = balanced(cores, "A", SOLO)
        # Balancing makes the Frobenius norm 1, where the identity's should be.
        growth = [0, *np.round(np.cumsum(np.log2(shape)) / 2).astype(int).tolist()]
        pairs = zip(scaled, itertools.pairwise(growth), strict=True)
        cores, exponent = [core * 2.0 ** (b - a) for core, (a, b) in pairs], exponent - growth[-1]
    with np.errstate(under="ignore"):
        cores = [
            c.astype(dtype).reshape(len(c), n, n, -1) for c, n in zip(cores, shape, strict=True)
        ]
    return list(map(ModeOperator, cores)), exponent


def mode_operators(A: Operator, shape: tuple[int, ...], dtype: DType) -> Modes:
    """Of moderate size. Only a product of factors that are not square is multiplied out."""

    def is_leaf(node: Operator) -> bool:
        return isinstance(node, OperatorProduct) and not all(map(_is_square, node._children))

    def visit(node: Operator, parts: list[Modes]) -> Modes:
        if isinstance(node, GraphOperator):
            return _of_graph(node, shape, dtype)
        if isinstance(node, TTOperator) or not parts:
            return _of_cores(node, shape, dtype)
        modes, exponents = zip(*parts, strict=True)
        if not isinstance(node, OperatorSum):
            return list(map(ProductMode, *modes)), sum(exponents)
        pairs = zip(node.parts, exponents, strict=True)
        weights, exponent = common_exponent([w.times(Scaled(1.0, e)) for (w, _), e in pairs])
        return [
            SumMode(list(mode), [1.0] * len(mode) if k else weights, (k == 0, k == len(shape) - 1))
            for k, mode in enumerate(zip(*modes, strict=True))
        ], exponent

    return fold(A, visit, is_leaf)


def with_end_modes(A: StoredOperator, left: int, right: int) -> StoredOperator:
    """With the identity on one more mode at each end."""
    if isinstance(A, DiagonalOperator):
        first, last = (np.ones((1, n, 1), A.dtype) for n in (left, right))
        return DiagonalOperator(TensorTrain([first, *A._values.cores, last]))
    if isinstance(A, TTOperator):
        first, last = (np.eye(n, dtype=A.dtype)[None, :, :, None] for n in (left, right))
        return TTOperator([first, *A.cores, last])
    assert isinstance(A, KroneckerOperator)
    table = [(weight, {k + 1: f for k, f in term.items()}) for weight, term in A._table]
    return of_table(table, [left, *A.input_shape, right], A.dtype)
