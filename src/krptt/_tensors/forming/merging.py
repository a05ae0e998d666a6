"""Lazy sums and products of Kronecker operators as single ones."""

from __future__ import annotations

import contextlib
import itertools
import math
import operator
from collections.abc import Sequence

import numpy as np

from ..._base.hardware import BATCH
from ..._base.types import DType
from ..._contraction.scaling import ONE, fits_one_core
from ..._contraction.terms.factors import Implicit, ModeFactor, mode_factor
from ..._contraction.terms.table import KroneckerTerm
from ..._kernels.native import largest
from ..nodes.operator import (
    Operator,
    OperatorProduct,
    OperatorSum,
)
from ..nodes.tree import fold
from ..operators.kronecker import KroneckerOperator, of_table, of_terms
from ..operators.tt_operator import DiagonalOperator, TTOperator


class TooLarge(Exception):
    """A product would leave the range of its dtype, or have too high a rank."""


class _Products:
    """Products of two factors. Each is made once, so that terms share it."""

    def __init__(self, precision: DType) -> None:
        self.precision = precision
        self.known: dict[tuple[ModeFactor, ModeFactor], ModeFactor] = {}

    def of_factors(self, first: ModeFactor, second: ModeFactor) -> ModeFactor:
        from scipy.sparse.linalg import aslinearoperator

        if (parts := (first, second)) not in self.known:
            exponent = sum(math.frexp(factor.norm_bound(2))[1] for factor in parts)
            if not fits_one_core(exponent, self.precision):
                raise TooLarge
            a, b = (factor.as_matrix(self.precision) for factor in parts)
            if any(isinstance(factor, Implicit) for factor in parts):
                a, b = aslinearoperator(a), aslinearoperator(b)
            with np.errstate(under="ignore"):
                self.known[parts] = mode_factor(a @ b, first.name)
        return self.known[parts]

    def of_operators(self, node: Operator, left: Operator, right: Operator) -> KroneckerOperator:
        """`node` is their product."""
        A, B = _as_terms(left), _as_terms(right)
        if not (A and B and len(A._plain) * len(B._plain) <= BATCH // 4):
            raise TooLarge
        table = [
            (v.times(w), a | b | {k: self.of_factors(a[k], b[k]) for k in a.keys() & b.keys()})
            for (v, a), (w, b) in itertools.product(A._table, B._table)
        ]
        found = of_table(table, node.input_shape, node.dtype)
        if not _is_in_range(found._plain, node.dtype):
            raise TooLarge
        return found


def _as_terms(A: Operator) -> KroneckerOperator | None:
    """A itself, or an operator of rank 1 as one term."""
    if isinstance(A, DiagonalOperator) and max(A.ranks) == 1:
        return KroneckerOperator([[edge.factor for [edge] in A._graph[0]]])
    cores = A.cores if isinstance(A, TTOperator) and max(A.ranks) == 1 else ()
    if cores and all(largest(core) < math.inf for core in cores):
        return KroneckerOperator([[core[0, :, :, 0] for core in cores]])
    return A if isinstance(A, KroneckerOperator) else None


def _is_in_range(terms: list[KroneckerTerm], dtype: DType) -> bool:
    """Whether the factors of each term could hold its weight."""
    room = np.finfo(dtype).maxexp // 2
    return all(abs(weight.exponent) <= room * max(len(links), 1) for weight, links in terms)


def _summed(node: OperatorSum, parts: Sequence[Operator]) -> Operator:
    """`node` on these parts, with the Kronecker operators among them as one."""
    terms, others = list[KroneckerTerm](), []
    for (weight, _), part in zip(node.parts, parts, strict=True):
        plain = part._plain if isinstance(part, KroneckerOperator) else []
        scaled = [KroneckerTerm(weight.times(own), links) for own, links in plain]
        # Without any mode of known size, a multiple of the identity has no matrix to be written as.
        if scaled and any(node.input_shape) and _is_in_range(scaled, node.dtype):
            terms += scaled
        else:
            others.append((weight, part))
    if not terms:
        return OperatorSum(others)
    whole = of_terms(terms, node.output_shape, node.input_shape, node.dtype)
    return OperatorSum([(ONE, whole), *others]) if others else whole


def with_joined_terms(A: Operator) -> Operator:
    """A, with the Kronecker operators in each of its sums as one. A sum remembers the result."""

    def is_done(node: Operator) -> bool:
        return isinstance(node, OperatorSum) and node.joined is not None

    def visit(node: Operator, parts: list[Operator]) -> Operator:
        is_same = all(map(operator.is_, parts, node._children))
        if not isinstance(node, OperatorSum):
            return node if is_same else OperatorProduct(*parts)
        if parts and (not is_same or sum(isinstance(p, KroneckerOperator) for p in parts) > 1):
            node.joined = _summed(node, parts)
        return node.joined or node

    return fold(A, visit, is_done)


def merged(A: Operator, dtype: DType, products: bool) -> Operator:
    """As `with_joined_terms`, but operators of rank 1 count as terms too.

    If asked for, `products` of such operators are multiplied out, in the precision of `dtype`.
    Sparse factors stay sparse.
    """
    multiplier = _Products(np.finfo(dtype).dtype)

    def visit(node: Operator, parts: list[Operator]) -> Operator:
        if isinstance(node, OperatorSum):
            return _summed(node, [_as_terms(part) or part for part in parts])
        if parts and products:
            with contextlib.suppress(TooLarge):
                return multiplier.of_operators(node, *parts)
        return OperatorProduct(*parts) if parts else node

    return fold(with_joined_terms(A), visit)


def has_kronecker_part(A: Operator) -> bool:
    found: bool = fold(A, lambda node, parts: isinstance(node, KroneckerOperator) or any(parts))
    return found
