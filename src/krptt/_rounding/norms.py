"""Norms and inner products of trains and expressions."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np

from .._base.types import Array, Seed
from .._contraction import probe
from .._contraction.scaling import Scaled, common_exponent
from .._contraction.sketches import DenseCore, ShiftedKhatriRao
from .._contraction.source import OutOfRange, Source
from .._contraction.terms import Train
from .._kernels import scale
from .._tensors.expression import Expression, as_expression, check_operands, with_source


def exact_norm(x: Expression, name: str) -> Scaled:
    def measure(source: Source) -> Scaled:
        return Scaled(source.norm(source.factored(distortion=0.0)), source.exponent)

    return with_source(as_expression(x, name), name, measure)


def _as_number(number: Scaled, what: str) -> complex:
    value = number.value()
    if math.isinf(value.real) or math.isinf(value.imag):
        message = f"{what} is about 2**{number.exponent} and overflows; log_norm does not"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return value


def norm(x: Expression) -> float:
    """The Frobenius norm.

    It comes from orthogonalisation, not from an inner product, so ``norm(x - y)`` is accurate
    to about eps·‖x‖. A norm above the floating-point range gives ``inf`` and a
    `RuntimeWarning`, one below it gives 0: use `log_norm` for those.

    Examples
    --------
    >>> import krptt
    >>> round(krptt.norm(krptt.TensorTrain.ones((3, 3))), 12)
    3.0
    """
    return _as_number(exact_norm(x, "x"), "the norm").real


def log_norm(x: Expression) -> float:
    """The natural logarithm of the Frobenius norm, however large or small; ``-inf`` for zero.

    Examples
    --------
    >>> import math, krptt
    >>> round(krptt.log_norm(krptt.TensorTrain.ones([100] * 1000)) / math.log(10), 6)
    1000.0
    """
    return exact_norm(x, "x").log()


def estimate_norm(x: Expression, *, rng: Seed = None) -> float:
    """A random estimate of the Frobenius norm, in time linear in the size of the cores.

    Its square is unbiased. The typical error is a few percent for a generic train, and at most
    about 30% for a product state, at any number of modes.

    Parameters
    ----------
    x : TensorTrain or Expression
    rng : int, numpy.random.Generator or None
        The source of randomness, as for `numpy.random.default_rng`.
    """
    generator = as_expression(x, "x")._team.generator(rng)
    return _as_number(estimated_norm(x, "x", generator), "the norm").real


def estimated_norm(x: Expression, name: str, generator: np.random.Generator) -> Scaled:
    def measure(source: Source) -> Scaled:
        # Nothing else is computed here, so the probe can afford to be wider than a sweep's.
        width = max(64, 3 * probe.width(source.shape))
        if probe.lossless_is_cheaper(source, width // 2):
            right = source.factored(probe.distortion(source))
        else:
            sketch = ShiftedKhatriRao(generator, source.shape, source.dtype, source.team, [width])
            right = source.sketched(sketch)
        return Scaled(source.norm(right), source.exponent)

    return with_source(x, name, measure)


def _check_columns(k: int, right: Array, bra: Source, ket: Source) -> None:
    """The range check that `Source` makes on the ket's bond index, for the bra's."""
    offsets = np.array([0, right.shape[1]], np.intp)
    flags = scale.choose_shifts(np.ascontiguousarray(right.T), offsets)[1]
    if flags & scale.HAS_EXTREME_ROW or ((flags or k in ket.zero_rows) and bra.has_tiny_entries(k)):
        raise OutOfRange


def _overlaps(bra: Source, ket: Source) -> list[list[Scaled]]:
    """The inner product of each term of `bra` with each term of `ket`."""
    table = []
    for weight, term in zip(bra.coefficients, bra.terms, strict=True):
        ket.forget_scales()
        right = np.ones((len(ket.terms), 1), ket.dtype)
        for k in reversed(range(ket.ndim)):
            right = ket.contract(k, right, DenseCore(term.core(k, ket.dtype).conj()))
            if not ket.balanced:
                _check_columns(k, right, bra, ket)
        factor = Scaled(weight.mantissa.conjugate(), weight.exponent + term.exponent)
        values = zip(ket.term_scales(), right[:, 0].tolist(), strict=True)
        table.append([factor.times(size).times(Scaled(value, 0)) for size, value in values])
    return table


def _sum_overlaps(x: Expression, y: Expression, balanced: bool) -> Scaled:
    dtype = np.promote_types(x.dtype, y.dtype)
    first, second = x._source("x", balanced, dtype), y._source("y", balanced, dtype)

    def formed_rank(source: Source) -> int:
        return max((max(t.ranks) for t in source.terms if not isinstance(t, Train)), default=0)

    # The cores of the bra are formed, one at a time, so products belong in the ket.
    swap = formed_rank(first) > formed_rank(second)
    table = _overlaps(second, first) if swap else _overlaps(first, second)
    values, exponent = common_exponent([value for row in table for value in row])
    total = complex(sum(values)) if dtype.kind == "c" else sum(values)
    return Scaled(total.conjugate() if swap else total, exponent)


def vdot(x: Expression, y: Expression) -> Any:
    """The inner product Σ conj(x) · y: a float, or a complex if either argument is complex.

    ``vdot(x, A @ y)`` does not form the product. If both arguments hold products, the cores of
    the smaller are formed one at a time.

    Examples
    --------
    >>> import krptt
    >>> x = krptt.TensorTrain.ones((2, 3))
    >>> krptt.vdot(1j * x, x)
    -6j
    """
    check_operands(as_expression(x, "x"), as_expression(y, "y"), "take vdot of")
    try:
        total = _sum_overlaps(x, y, balanced=False)
    except OutOfRange:
        total = None
    return _as_number(total or _sum_overlaps(x, y, balanced=True), "the inner product")
