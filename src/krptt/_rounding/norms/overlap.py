"""Inner products of trains and expressions."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._base.types import Array
from ..._base.validate import check_shapes
from ..._contraction.cores.canonical import times_left
from ..._contraction.scaling import ONE, Scaled, common_exponent
from ..._contraction.sketches.families import DenseCore
from ..._contraction.terms.source import OutOfRange, Source
from ..._contraction.terms.term import Term, Train
from ..._kernels import native
from ..._kernels.native import overlap
from ..._tensors.expression import Expression, as_expression
from ..._tensors.nodes import team_of
from ..._tensors.operands import check_operands
from ..._tensors.operator import Operator
from ..._tensors.train import TensorTrain
from ..deterministic.compiled import is_small
from ..front.staging import tamed
from ..sweep.working_memory import require_working_memory
from .norm import as_number


class _TermCore:
    """Mode k of a product, in the role of a sketch."""

    def __init__(self, term: Term, k: int) -> None:
        self.term, self.k, self.width = term, k, term.ranks[k]

    def contract(self, core: Array, right: Array) -> Array:
        return self.sum_slices(times_left(right.T, core.T))

    def sum_slices(self, per_slice: Array) -> Array:
        out = np.empty((self.width, per_slice.shape[2]), per_slice.dtype)
        self.term.sum_slices(self.k, per_slice, out)
        return out.T


def _zipped(bra: Source, ket: Source) -> list[Scaled] | None:
    """The inner products in compiled calls, if each side is small or holds only stored trains."""
    sides = []
    for source in bra, ket:
        stored = all(type(term) is Train for term in source.terms)
        if stored and (len(source.terms) == 1 or not is_small(source)):
            pairs = zip(source.coefficients, source.terms, strict=True)
            sides.append(
                [(w.times(Scaled(1.0, t.exponent)), t.formed(ket.dtype)) for w, t in pairs]
            )
        elif is_small(source) and (formed := source.formed()):
            sides.append([(Scaled(1.0, formed[1]), formed[0])])
        else:
            return None
    values = []
    for (mantissa, exponent), first in sides[0]:
        for weight, second in sides[1]:
            found = first and second and overlap(first, second)
            if not found:
                return None
            values.append(
                Scaled(mantissa.conjugate() * found[0], exponent + found[1]).times(weight)
            )
    return values


def _check_columns(k: int, right: Array, bra: Source, ket: Source) -> None:
    """The range check that `Source` makes on the ket's bond index, for the bra's."""
    offsets = np.array([0, right.shape[1]], np.intp)
    flags = native.choose_shifts(right.T, offsets)[1]
    if flags & native.HAS_EXTREME_ROW or (
        (flags or k in ket.zero_rows) and bra.has_tiny_entries(k)
    ):
        raise OutOfRange


def _overlaps(bra: Source, ket: Source) -> list[Scaled]:
    """The inner product of each term of `bra` with each term of `ket`."""
    table = []
    for weight, term in zip(bra.coefficients, bra.terms, strict=True):
        require_working_memory(ket, max(term.ranks), kept=False)
        ket.forget_scales()
        right = np.ones((len(ket.terms), 1), ket.dtype)
        conjugate = term.mapped(np.ndarray.conj, ket.dtype)
        for k in reversed(range(ket.ndim)):
            stored = isinstance(conjugate, Train)
            mode = DenseCore(conjugate.core(k, ket.dtype)) if stored else _TermCore(conjugate, k)
            right = ket.contract(k, right, mode)
            if not ket.balanced:
                _check_columns(k, right, bra, ket)
        factor = Scaled(weight.mantissa.conjugate(), weight.exponent + term.exponent)
        values = zip(ket.term_scales(), right[:, 0].tolist(), strict=True)
        table += [factor.times(size).times(Scaled(value, 0)) for size, value in values]
    return table


def _sum_overlaps(x: Expression, y: Expression, balanced: bool) -> Scaled:
    dtype = np.promote_types(x.dtype, y.dtype)
    first, second = x._source("x", balanced, dtype), y._source("y", balanced, dtype)

    values = None if balanced or x._team.size > 1 else _zipped(first, second)
    # Each term of the bra takes a pass over the ket, whose terms share theirs.
    swap = values is None and len(first.terms) > len(second.terms)
    if values is None:
        values = _overlaps(second, first) if swap else _overlaps(first, second)
    numbers, exponent = common_exponent(values)
    total = complex(sum(numbers)) if dtype.kind == "c" else sum(numbers)
    return Scaled(total.conjugate() if swap else total, exponent)


def _entries_of(A: object, B: object) -> tuple[Expression, Expression]:
    if not (isinstance(A, Operator) and isinstance(B, Operator)):
        kinds = f"{type(A).__name__} and {type(B).__name__}"
        raise TypeError(f"x and y must both be trains or both be operators, got {kinds}")
    check_shapes(A.input_shape, B.input_shape, "take vdot of operators with input")
    check_shapes(A.output_shape, B.output_shape, "take vdot of operators with output")
    inputs, dtype = (A + B)._sized_inputs("x"), np.promote_types(A.dtype, B.dtype)
    return A._train(inputs, dtype), B._train(inputs, dtype)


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
    x, y = tamed(x, "x", dtype), tamed(y, "y", dtype)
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
