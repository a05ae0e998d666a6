"""Small steps on trains and operators that all solvers take."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from typing import Any, TypeVar

import numpy as np

from ..._api import Expression, Operator, TensorTrain, log_norm, remembered
from ..._base import validate
from ..._base.ranks import attainable
from ..._base.types import DType
from ..._linalg import normalize
from ...sweeps import CanonicalTrain, ProjectedOperator

T = TypeVar("T", TensorTrain, Expression, Operator)

# A power of two that is a normal double, as is its inverse.
LARGEST_POWER = 1000
# The exponential of this is still a double, even times a few thousand.
LARGEST_LOG = 700.0


def bounded_exp(value: float) -> float:
    return math.exp(min(value, LARGEST_LOG))


def checked_expression(x: object, name: str, action: str) -> Expression:
    if not isinstance(x, Expression):
        raise validate.not_a_train(x, name)
    validate.require_local(x, action)
    return x


def named_log_norm(x: Expression, name: str) -> float:
    """If x is not finite, the error names the argument that it came from."""
    try:
        return log_norm(x)
    except ValueError as error:
        raise ValueError(re.sub(r"\bx\b", name, str(error), count=1)) from None


def widened(x: Expression, dtype: DType) -> Expression:
    """x, to be computed in a dtype that holds its own."""
    if x.dtype == dtype:
        return x
    if isinstance(x, TensorTrain):
        return x.astype(dtype)
    return x + TensorTrain.zeros(x.shape, dtype=dtype)


def times_power(x: T, exponent: int) -> T:
    """x · 2**exponent, exactly and for any exponent."""
    if isinstance(x, TensorTrain) and abs(exponent) > LARGEST_POWER**2:  # too many steps
        psi = CanonicalTrain(x)
        psi.exponent += exponent
        return psi.to_train()
    scaled: Any = x
    while exponent:
        step = max(-LARGEST_POWER, min(exponent, LARGEST_POWER))
        scaled, exponent = scaled * 2.0**step, exponent - step
    return scaled  # type: ignore[no-any-return]


def times_exp(x: TensorTrain, log_factor: float, exponent: int = 0) -> TensorTrain:
    """x · exp(log_factor) · 2**exponent, even for factors beyond the floating-point range."""
    whole, rest = divmod(log_factor, math.log(2))
    return times_power(x * math.exp(rest), exponent + int(whole))


def exponent_of(log_size: float) -> int:
    return round(log_size / math.log(2)) if math.isfinite(log_size) else 0


def take_exponent(psi: CanonicalTrain) -> int:
    """Divide psi by a power of two near its size. A logarithm of that would cost digits."""
    exponent, psi.exponent = psi.exponent + normalize(psi.local), 0
    return exponent


def is_moderate(exponent: int, dtype: DType) -> bool:
    """Whether products of a few numbers of that size are in range."""
    return abs(exponent) <= np.finfo(dtype).maxexp // 8


def log_amplification(A: Operator, shape: tuple[int, ...], dtype: DType) -> float:
    """The logarithm of how far A amplifies noise; or its image, if A hardly sees noise."""
    noise = TensorTrain.random(shape, 1, dtype=np.finfo(A.dtype).dtype, rng=0)
    on_noise = named_log_norm(A @ noise, "A") - log_norm(noise)
    if on_noise > 0 or is_moderate(exponent_of(on_noise), dtype):
        return on_noise
    image = CanonicalTrain(A @ noise, max_rank=1)
    image.normalize()
    return max(on_noise, log_norm(A @ image.to_train()))


def swept_amplification(A: Operator, shape: tuple[int, ...], dtype: DType) -> float:
    """`log_amplification`, from the operator of low rank. A remembers the result."""
    key = "amplification", shape, dtype
    return remembered(A, key, lambda: log_amplification(swept(A, shape, dtype), shape, dtype))


def full_ranks(shape: tuple[int, ...]) -> list[int]:
    return attainable(validate.rank_caps(None, len(shape)), shape)


def is_capped(x: TensorTrain | CanonicalTrain, caps: list[int], count: int = 1) -> bool:
    """Whether a bond has reached a cap that keeps it below its full rank for `count` trains."""
    bonds = list(zip(x.ranks, caps, full_ranks(x.shape), strict=True))[1:-1]
    return any(rank >= cap and cap < count * full for rank, cap, full in bonds)


def sweep(psi: CanonicalTrain) -> Iterator[int | None]:
    """Put the window on each mode in turn, from the end that it is at.

    It yields the bond that comes next, or None on the last mode.
    """
    is_forward = psi.window.start == 0
    modes = range(psi.ndim)[:: 1 if is_forward else -1]
    for k in modes:
        psi.focus(k, k + 1)
        yield None if k == modes[-1] else k + is_forward


def swept(A: Operator, shape: tuple[int, ...], dtype: DType) -> Operator:
    """A as the sweeps apply it, which mostly has a far lower rank. A remembers the result."""
    return ProjectedOperator(A, CanonicalTrain(TensorTrain.ones(shape, dtype=dtype))).operator
