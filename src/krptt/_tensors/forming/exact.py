"""An operator as cores of low rank, with no loss in any entry."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._base.hardware import BATCH
from ..._base.types import Array, DType
from ..._contraction.cores.balance import balanced_if_needed
from ..._contraction.cores.delinearise import Compressor
from ..._contraction.scaling import ONE, Scaled, absorb, fits_one_core, normalize_core
from ..._contraction.terms.cover import all_columns
from ..._contraction.terms.graph import graph_cores, graph_of
from ..._kernels.native import largest
from ..._kernels.threads.team import SOLO
from ..nodes.expression import Sum
from ..nodes.operator import Operator, Shape, StoredOperator, act, filled
from ..operators.kronecker import KroneckerOperator
from ..operators.tt_operator import TTOperator, operator_of
from ..trains.train import TensorTrain
from .entries import stored_entries
from .merging import TooLarge, merged

# Up to this rank it is cheap to compress the terms a second time, from one state for each ending.
SECOND_TRY_RANK = 128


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
        train = (x if isinstance(x, TensorTrain) else x.evaluate()).with_charges(None)
        balanced_if_needed(train._stored, "the operator")  # names a core that holds NaN
        return compressed(train._stored, train._weight)

    def of_part(part: StoredOperator, inputs: Shape) -> TensorTrain:
        refusals, found = compressor.refusals, own(stored_entries(part, inputs, double))
        is_in_doubt = compressor.refusals > refusals and max(found.ranks) <= SECOND_TRY_RANK
        if not (is_in_doubt and isinstance(part, KroneckerOperator)):
            return found
        # Which columns can go without cancellation depends on the states that they start from.
        graph = graph_of(part._plain, part.ndim, part.dtype, all_columns)
        if max(graph[1]) > SECOND_TRY_RANK:
            return found
        outputs, precision = filled(part.output_shape, inputs), np.promote_types(part.dtype, double)
        other = own(TensorTrain(graph_cores(graph, inputs, outputs, precision)))
        return (
            other
            if any(map(int.__lt__, other.ranks, found.ranks))
            and max(other.ranks) <= max(found.ranks)
            else found
        )

    def multiply(part: StoredOperator, right: tuple[Any, Shape]) -> tuple[TensorTrain, Shape]:
        (second, middle), first = right, of_part(part, right[1])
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
    train, outputs = act(merged(A, double, False), start, multiply, add)
    return operator_of(_in_dtype(train, dtype), outputs, inputs)
