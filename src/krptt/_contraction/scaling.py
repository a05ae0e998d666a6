"""Numbers and trains with a separate binary exponent, so that nothing overflows on the way."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._base.precision import is_double
from .._base.types import Array, DType
from .._kernels.native import largest, multiply_by_power
from .._kernels.threads.team import SOLO, Team

# The exponent of a zero: below any other, and safe to add a few of.
ZERO_EXPONENT = -(1 << 40)
# This power of two takes every double out of range, so no greater one is needed.
OUT_OF_RANGE = 5000


def ldexp(value: float, exponent: int) -> float:
    """value · 2**exponent, infinite where that overflows."""
    try:
        return math.ldexp(value, exponent)
    except OverflowError:
        return math.copysign(math.inf, value)


def ldexp_array(values: Array, exponents: Array | int) -> Array:
    """values · 2**exponents, entry by entry, real or complex."""
    exponents = np.clip(exponents, -OUT_OF_RANGE, OUT_OF_RANGE).astype(np.intc)
    out = np.empty_like(values)
    with np.errstate(under="ignore"):
        np.ldexp(values.real, exponents, out=out.real)
        if values.dtype.kind == "c":
            np.ldexp(values.imag, exponents, out=out.imag)
    return out


def magnitudes(values: Array) -> Array:
    """The larger of the real and imaginary part: within √2 of abs, and it cannot overflow."""
    result: Array = np.abs(values.real)
    return np.maximum(result, np.abs(values.imag)) if values.dtype.kind == "c" else result


class Scaled(NamedTuple):
    """The number mantissa · 2**exponent."""

    mantissa: complex
    exponent: int

    @classmethod
    def of(cls, value: complex, exponent: int = 0) -> Scaled:
        shift = math.frexp(max(abs(value.real), abs(value.imag)))[1]
        return cls(Scaled(value, -shift).value(), exponent + shift)

    @classmethod
    def of_log(cls, log: float) -> Scaled:
        """exp(log), even beyond the floating-point range."""
        exponent = math.floor(log / math.log(2))
        return cls(math.exp(log - exponent * math.log(2)), exponent)

    def value(self) -> complex:
        real = ldexp(self.mantissa.real, self.exponent)
        if isinstance(self.mantissa, complex):
            return complex(real, ldexp(self.mantissa.imag, self.exponent))
        return real

    def times(self, other: Scaled) -> Scaled:
        return Scaled.of(self.mantissa * other.mantissa, self.exponent + other.exponent)

    def conj(self) -> Scaled:
        return Scaled(self.mantissa.conjugate(), self.exponent)

    def log(self) -> float:
        """The logarithm of the magnitude."""
        if not self.mantissa:
            return -math.inf
        return math.log(abs(self.mantissa)) + self.exponent * math.log(2)

    def sqrt(self) -> Scaled:
        """Of a number that is not negative."""
        half, odd = divmod(self.exponent, 2)
        return Scaled(math.sqrt(self.mantissa.real * 2**odd), half)

    def inverse(self) -> Scaled:
        return Scaled.of(1 / self.mantissa, -self.exponent)


ONE = Scaled(1.0, 0)


def common_exponent(numbers: list[Scaled]) -> tuple[list[complex], int]:
    """The numbers as multiples of one power of two, that of the largest."""
    top = max((number.exponent for number in numbers if number.mantissa), default=0)
    return [Scaled(number.mantissa, number.exponent - top).value() for number in numbers], top


def total(numbers: list[Scaled]) -> Scaled:
    values, exponent = common_exponent(numbers)
    return Scaled.of(sum(values), exponent)


def fits_one_core(exponent: int, dtype: DType) -> bool:
    """Whether entries near 2**exponent, and those eps times smaller, are normal numbers."""
    return abs(exponent) <= (960 if is_double(dtype) else 100)


def normalize_core(core: Array, team: Team) -> int:
    """Scale a core in place so that its largest part is in [1/2, 1); return the exponent."""
    top = team.maximum(largest(core))
    if top == math.inf:
        raise FloatingPointError("an intermediate result is not finite")
    exponent = math.frexp(top)[1]
    multiply_by_power(core, -exponent)
    return exponent


def absorb(cores: list[Array], exponent: int, center: int, team: Team = SOLO) -> float:
    """Multiply a train by 2**exponent in place: in core `center` if it fits, else spread evenly.

    Returns the relative precision that is left if the cores had to become subnormal, else 0.
    """
    dtype = cores[0].dtype
    exponent += normalize_core(cores[center], team)
    if fits_one_core(exponent, dtype):
        multiply_by_power(cores[center], exponent)
        return 0.0
    exponent += sum(normalize_core(core, team) for core in cores)
    share, extra = divmod(exponent, len(cores))
    limits = np.finfo(dtype)
    if share + (extra > 0) > limits.maxexp:
        raise OverflowError(
            f"the result is too large for {len(cores)} cores of {dtype}: "
            f"each would need entries near 2**{share}"
        )
    for k, core in enumerate(cores):
        multiply_by_power(core, share + (k < extra))
    if share > limits.minexp:
        return 0.0
    return min(1.0, ldexp(math.sqrt(len(cores)), limits.minexp - limits.nmant - share + 1))
