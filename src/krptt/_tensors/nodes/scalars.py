"""The numbers that weigh trains and operators."""

from __future__ import annotations

import cmath
import functools
import operator
import sys
from typing import Any

import numpy as np

from ..._base.types import DType
from ..._base.validate import is_scalar
from ..._contraction.scaling import Scaled


def as_weight(value: Any, name: str) -> Scaled:
    if not is_scalar(value):
        raise TypeError(f"{name} must be a number, got {type(value).__name__}")
    number = complex(value) if np.iscomplexobj(value) else float(value)
    if not cmath.isfinite(number):
        raise ValueError(f"{name} must be finite, got {value}")
    return Scaled.of(number)


def reciprocal(value: Any) -> Scaled:
    if value == 0:
        raise ZeroDivisionError("cannot divide a train or an operator by zero")
    return as_weight(value, "the divisor").inverse()


def weighted_dtype(dtype: DType, weight: Scaled) -> DType:
    """A scalar can make a dtype complex, but never changes its precision."""
    return np.promote_types(dtype, np.complex64) if isinstance(weight.mantissa, complex) else dtype


def reduce_product(x: object, weight: Scaled) -> tuple[Any, ...]:
    """For `__reduce__`: x times factors that are each in the floating-point range."""
    step = -sys.float_info.min_exp  # its power of two and the reciprocal are both normal
    count, rest = divmod(abs(weight.exponent), step)
    base = 2.0 if weight.exponent > 0 else 0.5
    factors = [weight.mantissa, base**rest, *[base**step] * count]
    return functools.reduce, (operator.mul, factors, x)


class PickledProduct:
    """Unpickles as weight · x."""

    def __init__(self, weight: Scaled, x: object) -> None:
        self.weight, self.x = weight, x

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_product(self.x, self.weight)


def whole_exponent(exponent: Any, advice: str) -> int:
    if np.iscomplexobj(exponent) or not (exponent >= 0 and exponent % 1 == 0):
        raise ValueError(f"the exponent must be a whole number from 0 on, got {exponent}{advice}")
    return int(exponent)
