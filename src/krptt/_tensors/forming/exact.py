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
from ..._kernels.native import largest
from ..._kernels.threads.team import SOLO
from ..nodes.expression import Sum
from ..nodes.operator import Operator, Shape, StoredOperator, act, filled
from ..operators.tt_operator import TTOperator, operator_of
from ..trains.train import TensorTrain
from .entries import stored_entries
from .merging import TooLarge, merged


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
    train, outputs = act(merged(A, double, False), start, multiply, add)
    return operator_of(_in_dtype(train, dtype), outputs, inputs)
