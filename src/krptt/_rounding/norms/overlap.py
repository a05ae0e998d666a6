"""Inner products of trains and expressions."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._base.validate import check_shapes
from ..._contraction.scaling import ONE, Scaled
from ..._contraction.terms.source import OutOfRange
from ..._kernels.native import overlap
from ..._tensors.forming.sparse_entries import comparable_entries
from ..._tensors.lowering.blocks import block_source
from ..._tensors.lowering.front import source_of
from ..._tensors.nodes.expression import Expression, as_expression, check_operands
from ..._tensors.nodes.operator import Operator, sized_inputs
from ..._tensors.trains.combinations import team_of
from ..._tensors.trains.train import TensorTrain
from ..front.pairs import term_by_term, zipped
from ..front.staging import with_rounded_factors
from .norm import as_number


def _sum_overlaps(x: Expression, y: Expression, balanced: bool) -> Scaled:
    dtype = np.promote_types(x.dtype, y.dtype)
    first, second = source_of(x, "x", balanced, dtype), source_of(y, "y", balanced, dtype)
    value, exponent = zipped(first, second) or term_by_term(first, second)
    return Scaled(complex(value) if dtype.kind == "c" else value, exponent)


def _entries_of(A: object, B: object) -> tuple[Expression, Expression]:
    if not (isinstance(A, Operator) and isinstance(B, Operator)):
        kinds = f"{type(A).__name__} and {type(B).__name__}"
        raise TypeError(f"x and y must both be trains or both be operators, got {kinds}")
    check_shapes(A.input_shape, B.input_shape, "take vdot of operators with input")
    check_shapes(A.output_shape, B.output_shape, "take vdot of operators with output")
    inputs, dtype = sized_inputs(A + B, "x"), np.promote_types(A.dtype, B.dtype)
    first, second = comparable_entries([A, B], inputs, dtype)
    return first, second


def _overlap(x: Expression | Operator, y: Expression | Operator) -> Scaled:
    if isinstance(x, Operator) or isinstance(y, Operator):
        x, y = _entries_of(x, y)
    if type(x) is type(y) is TensorTrain and x._weight is y._weight is ONE and x.dtype == y.dtype:
        check_operands(x, y, "take vdot of")
        if found := overlap(x.cores, y.cores):
            return Scaled(*found)
    team_of(x, y).together(
        lambda: check_operands(as_expression(x, "x"), as_expression(y, "y"), "take vdot of")
    )
    dtype = np.promote_types(x.dtype, y.dtype)
    x, y = with_rounded_factors(x, "x", dtype), with_rounded_factors(y, "y", dtype)
    bra = block_source(x, "x", dtype)
    ket = bra and block_source(y, "y", dtype)
    if bra and ket and (bra.group.modulo, bra.charges) == (ket.group.modulo, ket.charges):
        return bra.overlap(ket)
    try:
        return _sum_overlaps(x, y, balanced=False)
    except OutOfRange:
        pass
    return _sum_overlaps(x, y, balanced=True)


def vdot(x: Expression | Operator, y: Expression | Operator) -> Any:
    """The inner product Σ conj(x) · y: a float, or a complex if either argument is complex.

    For two operators that is the trace of ``x.H @ y``.

    Products are not formed unless they are small. The error is about eps times the norms that x
    and y would have if nothing in them cancelled, which may be more than the result.

    Examples
    --------
    >>> import krptt
    >>> x = krptt.TensorTrain.ones((2, 3))
    >>> krptt.vdot(1j * x, x)
    -6j
    """
    return as_number(_overlap(x, y), "the inner product")


def log_vdot(x: Expression | Operator, y: Expression | Operator) -> tuple[Any, float]:
    """`vdot` as ``(sign, log)`` with ``vdot(x, y) == sign * exp(log)``, at any scale.

    As for `numpy.linalg.slogdet`, a complex `sign` has magnitude 1, and zero gives ``(0, -inf)``.

    Examples
    --------
    >>> import math, krptt
    >>> x = krptt.TensorTrain.ones([10] * 1000)
    >>> sign, log = krptt.log_vdot(x, -x)
    >>> sign, round(log / math.log(10), 6)
    (-1.0, 1000.0)
    """
    total = Scaled.of(*_overlap(x, y))
    return total.mantissa / (abs(total.mantissa) or 1), total.log()
