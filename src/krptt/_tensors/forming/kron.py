"""The Kronecker product of trains or of operators."""

from __future__ import annotations

import functools
import itertools
from typing import Any, overload

import numpy as np

from ..._base.validate import require_local
from ..._contraction.scaling import Scaled
from ..nodes.expression import Expression
from ..nodes.operator import Operator
from ..operators.kronecker import KroneckerOperator, of_table
from ..operators.tt_operator import TTOperator
from ..trains.rewrites import promoted
from ..trains.train import TensorTrain
from .entries import formed


def _of_terms(A: KroneckerOperator, B: KroneckerOperator) -> KroneckerOperator:
    table = [
        (a.times(b), first | {A.ndim + k: factor for k, factor in second.items()})
        for (a, first), (b, second) in itertools.product(A._table, B._table)
    ]
    return of_table(table, A.input_shape + B.input_shape, np.promote_types(A.dtype, B.dtype))


@overload
def kron(*factors: Expression) -> TensorTrain: ...
@overload
def kron(*factors: Operator) -> Operator: ...
def kron(*factors: Any) -> Any:
    """The modes of the factors, one after another: `numpy.kron` of their vectors or matrices.

    Trains give a `TensorTrain`. Operators give a `KroneckerOperator` if all are of that kind, and
    otherwise a `TTOperator`. A lazy factor is formed first.

    Examples
    --------
    >>> import krptt
    >>> krptt.kron(krptt.TensorTrain.ones((2, 3)), krptt.TensorTrain.ones([4])).shape
    (2, 3, 4)
    """
    if not factors:
        raise TypeError("kron needs at least one factor")
    kind = Operator if isinstance(factors[0], Operator) else Expression
    for j, factor in enumerate(factors):
        if not isinstance(factor, kind):
            raise TypeError(
                f"factors must be all trains or all operators, but factors[{j}] is of type "
                f"{type(factor).__name__}"
            )
    if all(isinstance(factor, KroneckerOperator) for factor in factors):
        return functools.reduce(_of_terms, factors)
    dtype = np.result_type(*{factor.dtype for factor in factors})
    if kind is Operator:
        parts = [formed(A, f"factors[{j}]", "kron", dtype) for j, A in enumerate(factors)]
        return TTOperator([core for part in parts for core in part.cores])
    for factor in factors:
        require_local(factor, "kron")
    trains = [x if isinstance(x, TensorTrain) else promoted(x, dtype).evaluate() for x in factors]
    weight = functools.reduce(Scaled.times, (x._weight for x in trains))
    return TensorTrain([core for x in trains for core in x._stored])._scaled(weight)
