"""What floating point can resolve."""

import math

from .types import DType

# Terms may be this many times larger than their sum. That costs about one digit.
HARMLESS_CANCELLATION = 16


def is_double(dtype: DType) -> bool:
    return dtype.char in "dD"


def epsilon(dtype: DType) -> float:
    return 2.0**-52 if is_double(dtype) else 2.0**-23


def round_off(dtype: DType, steps: int) -> float:
    """The relative noise of a sweep: a few eps for a factorisation, and a walk over the steps."""
    return epsilon(dtype) * (4 + math.sqrt(steps))
