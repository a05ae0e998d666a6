"""An operator times NumPy arrays. The matrix of the operator is never formed."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._base import validate
from ..._base.memory import require_memory
from ..._base.types import Array
from ..._contraction.cores.balance import balanced_if_needed
from ..._contraction.scaling import Scaled, common_exponent, ldexp_array
from ..._kernels.native import along_mode, largest, normalize
from ..nodes.operator import Operator, Shape, StoredOperator, act, filled
from ..operators.kronecker import GraphOperator
from ..operators.tt_operator import TTOperator
from .merging import with_joined_terms


class Columns(NamedTuple):
    """2**`exponent` times vectors with these mode sizes. `values` has the axes (modes, vector)."""

    values: Array
    shape: Shape
    exponent: int


def _require_room(ranks: Sequence[int], outputs: Shape, x: Columns) -> None:
    sizes = (math.prod(outputs[:k] + x.shape[k:]) * rank for k, rank in enumerate(ranks))
    needed = 3 * max(sizes) * x.values.shape[1] * x.values.itemsize
    require_memory(needed, "A @ x", "give x as a train, or give fewer columns at a time")


def _by_cores(A: TTOperator, x: Columns) -> Columns:
    _require_room(A.ranks, A.output_shape, x)
    cores, exponent = balanced_if_needed(A._merged_cores(), "the operator")
    values, done = x.values, 1  # the axes are (rows so far, bond, the modes to come, vector)
    for core, rows, columns in zip(cores, A.output_shape, x.shape, strict=True):
        by_rows = core.reshape(len(core), rows, columns, -1).transpose(1, 3, 0, 2)
        matrix = np.ascontiguousarray(by_rows, values.dtype).reshape(-1, len(core) * columns)
        values, done = along_mode(matrix, values.reshape(done, matrix.shape[1], -1)), done * rows
        exponent += normalize(values)
    return Columns(values.reshape(done, -1), A.output_shape, x.exponent + exponent)


def _by_factors(A: GraphOperator, x: Columns) -> Columns:
    (edges, ranks), outputs = A._graph, filled(A.output_shape, x.shape)
    _require_room(ranks, outputs, x)
    values, done, exponent = x.values, 1, x.exponent  # the first axis is the state of the graph
    for k, (rows, columns) in enumerate(zip(outputs, x.shape, strict=True)):
        before = values.reshape(ranks[k], done, columns, -1)
        values = np.zeros((ranks[k + 1], done, rows, before.shape[3]), before.dtype)
        with np.errstate(all="ignore"):
            for edge in edges[k]:
                values[edge.right] += edge.apply(before[edge.left])
        done, exponent = done * rows, exponent + normalize(values)
    return Columns(values.reshape(done, -1), outputs, exponent)


def _multiply(A: StoredOperator, x: Columns) -> Columns:
    if isinstance(A, GraphOperator):
        return _by_factors(A, x)
    assert isinstance(A, TTOperator)
    return _by_cores(A, x)


def _add(terms: list[tuple[Scaled, Columns]]) -> Columns:
    sizes = [weight.times(Scaled(float(x.values.any()), x.exponent)) for weight, x in terms]
    weights, exponent = common_exponent(sizes)
    with np.errstate(under="ignore"):
        values = sum(weight * x.values for weight, (_, x) in zip(weights, terms, strict=True))
    return Columns(np.asarray(values), terms[0][1].shape, exponent)


def times_array(A: Operator, array: ArrayLike) -> Array:
    (given, dtype), (rows, columns) = validate.numeric_array(array, "x in A @ x"), A.shape
    if given.ndim not in (1, 2) or len(given) != columns:
        raise ValueError(
            f"x in A @ x must be a train, or an array of shape ({columns},) or ({columns}, k) for "
            f"the input shape {validate.brief(A.input_shape)}, got an array of shape {given.shape}"
        )
    values = np.array(given, np.promote_types(A.dtype, dtype), order="C").reshape(
        columns, -1 if given.size else 0
    )
    if not values.size:
        return np.empty((rows, 0), values.dtype)
    if largest(values) == math.inf:
        raise ValueError("x in A @ x contains NaN or infinity")
    start = Columns(values, A.input_shape, normalize(values))
    found = act(with_joined_terms(A), start, _multiply, _add)
    return ldexp_array(found.values, found.exponent).reshape(rows, *given.shape[1:])


def times_vectors(A: Operator, array: ArrayLike) -> Array:
    """As `times_array`, but also for the batches of row vectors that SciPy 1.18 passes."""
    given, columns = validate.numeric_array(array, "x")[0], A.shape[1]
    if given.ndim < 2 or given.shape[-1] != columns or given.shape == (columns, 1):
        return times_array(A, given)
    return times_array(A, given.reshape(-1, columns).T).T.reshape(*given.shape[:-1], -1)
