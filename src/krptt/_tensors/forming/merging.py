"""Lazy sums and products of operators as single ones, with no loss in any entry."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._base.hardware import BATCH
from ..._base.types import Array, DType
from ..._contraction.cores.balance import balanced_if_needed
from ..._contraction.cores.delinearise import Compressor
from ..._contraction.scaling import ONE, Scaled, absorb, fits_one_core, normalize_core
from ..._contraction.terms.factors import Implicit, ModeFactor, mode_factor
from ..._contraction.terms.graph import Table
from ..._kernels.native import largest
from ..._kernels.threads.team import SOLO
from ..nodes.expression import Sum
from ..nodes.operator import (
    Operator,
    OperatorProduct,
    OperatorSum,
    Shape,
    StoredOperator,
    act,
    filled,
)
from ..nodes.scalars import weighted_dtype
from ..nodes.tree import fold
from ..operators.kronecker import KroneckerOperator
from ..operators.tt_operator import DiagonalOperator, TTOperator, operator_of
from ..trains.train import TensorTrain
from .entries import stored_entries


class TooLarge(Exception):
    """A product would leave the range of its dtype, or have too high a rank."""


class _Algebra:
    """Multiples and products of factors. Equal ones are one object, so that terms share work."""

    def __init__(self, precision: DType) -> None:
        self.precision = precision
        self.known: dict[object, ModeFactor] = {}

    def made(self, parts: Sequence[ModeFactor], weight: Scaled = ONE) -> ModeFactor:
        from scipy.sparse.linalg import aslinearoperator

        if (key := (*parts, weight)) not in self.known:
            exponents = [weight.exponent, *(math.frexp(f.norm_bound(2))[1] for f in parts)]
            if not all(fits_one_core(e, self.precision) for e in (sum(exponents), exponents[0])):
                raise TooLarge
            matrices = [factor.as_matrix(self.precision) for factor in parts]
            if any(isinstance(factor, Implicit) for factor in parts):
                matrices = list(map(aslinearoperator, matrices))
                if isinstance(weight.mantissa, complex) and any(f.dtype.kind != "c" for f in parts):
                    raise TooLarge  # a real solver may not take the complex columns
            with np.errstate(under="ignore"):
                # A Python number would make a LinearOperator double.
                number = weighted_dtype(self.precision, weight).type(weight.value())
                product = number * functools.reduce(lambda a, b: a @ b, matrices)
            self.known[key] = mode_factor(product, parts[0].name)
        return self.known[key]

    def multiple(self, weight: Scaled, table: Table, inputs: Shape) -> Table:
        from scipy import sparse

        if weight.value() == 1:
            return table
        terms = []
        for term in table:
            k = min(term, default=len(inputs) - 1)
            first = term.get(k) or mode_factor(sparse.identity(inputs[k], "f"), "the identity")
            terms.append(term | {k: self.made([first], weight)})
        return terms

    def product(self, left: Table, right: Table) -> Table:
        return [
            a | b | {k: self.made([a[k], b[k]]) for k in a.keys() & b.keys()}
            for a, b in itertools.product(left, right)
        ]


def _table_of(A: Operator) -> Table | None:
    if isinstance(A, DiagonalOperator) and max(A.ranks) == 1:
        A = KroneckerOperator([[edge.factor for [edge] in A._graph[0]]])
    cores = A.cores if isinstance(A, TTOperator) and max(A.ranks) == 1 else ()
    if cores and all(largest(core) < math.inf for core in cores):
        A = KroneckerOperator([[core[0, :, :, 0] for core in cores]])
    return A._table if isinstance(A, KroneckerOperator) else None


def merged(A: Operator, inputs: Shape, dtype: DType, products: bool) -> Operator:
    """A, with its sums and multiples of Kronecker operators as one. Sparse factors stay sparse.

    So are its `products`, if asked for. `inputs` has the size of every mode.
    """
    algebra = _Algebra(np.finfo(dtype).dtype)
    is_square = filled(A.output_shape, inputs) == inputs

    def of_sum(node: OperatorSum, parts: list[Operator]) -> Operator:
        terms, others = Table(), []
        sizes = filled(node.input_shape, inputs) if is_square else node.input_shape
        for (weight, _), part in zip(node.parts, parts, strict=True):
            try:
                if (table := _table_of(part)) is None or None in sizes:
                    raise TooLarge
                terms += algebra.multiple(weight, table, sizes)
            except TooLarge:
                others.append((weight, part))
        if not terms:
            return OperatorSum(others)
        whole = KroneckerOperator(terms, shape=node.input_shape)
        return OperatorSum([(ONE, whole), *others]) if others else whole

    def of_product(node: Operator, left: Operator, right: Operator) -> Operator:
        first, second = (_table_of(left), _table_of(right)) if products else (None, None)
        try:
            if not (first and second and len(first) * len(second) <= BATCH // 4):
                raise TooLarge
            return KroneckerOperator(algebra.product(first, second), shape=node.input_shape)
        except TooLarge:
            return OperatorProduct(left, right)

    def visit(node: Operator, parts: list[Operator]) -> Operator:
        if isinstance(node, OperatorSum):
            return of_sum(node, parts)
        return of_product(node, *parts) if parts else node

    return fold(A, visit)


def has_kronecker_part(A: Operator) -> bool:
    found: bool = fold(A, lambda node, parts: isinstance(node, KroneckerOperator) or any(parts))
    return found


def _in_dtype(train: TensorTrain, dtype: DType) -> list[Array]:
    cores = list(train.cores)
    exponents = [math.frexp(largest(core))[1] for core in cores]
    if max(exponents) < np.finfo(dtype).maxexp and fits_one_core(min(0, *exponents), dtype):
        with np.errstate(under="ignore"):
            return [core.astype(dtype, copy=False) for core in cores]
    cores = [core.copy() for core in cores]
    exponent = sum(normalize_core(core, SOLO) for core in cores)
    with np.errstate(under="ignore"):
        cores = [core.astype(dtype) for core in cores]
    absorb(cores, exponent, 0)
    return cores


def exact_operator(A: Operator, inputs: Shape, dtype: DType) -> TTOperator:
    """Cores of low rank in which every entry is right to the round-off of its terms.

    Raises `TooLarge` if the rank of a product cannot be kept down in that way.
    """
    double, compressor = np.dtype("d"), Compressor(A.ndim, dtype)

    def compressed(cores: Sequence[Array], weight: Scaled) -> TensorTrain:
        return TensorTrain(compressor.compressed(cores))._scaled(weight)

    def own(x: Any) -> TensorTrain:
        train = x if isinstance(x, TensorTrain) else x.evaluate()
        balanced_if_needed(train._stored, "the operator")  # names a core that holds NaN
        return compressed(train._stored, train._weight)

    def multiply(part: StoredOperator, right: tuple[Any, Shape]) -> tuple[TensorTrain, Shape]:
        (second, middle), first = right, own(stored_entries(part, right[1], double))
        if second is not None:
            if max(map(int.__mul__, first.ranks, second.ranks)) ** 2 > BATCH // 4:
                raise TooLarge
            (a, shift), (b, exponent) = (
                balanced_if_needed(x._stored, "A") for x in (first, second)
            )
            weight = first._weight.times(second._weight).times(Scaled(1.0, shift + exponent))
            first = compressed(list(map(compressor.product, a, b, middle)), weight)
        return first, filled(part.output_shape, middle)

    def add(terms: list[tuple[Scaled, Any]]) -> tuple[TensorTrain, Shape]:
        trains = (train._scaled(weight) for weight, (train, _) in terms)
        return functools.reduce(lambda x, y: own(Sum([(ONE, x), (ONE, y)])), trains), terms[0][1][1]

    start: tuple[Any, Shape] = None, inputs
    train, outputs = act(merged(A, inputs, double, False), start, multiply, add)
    return operator_of(_in_dtype(train, dtype), outputs, inputs)
