"""What floating point can resolve."""

import math

import numpy as np

from .types import DType

# Terms may be this many times larger than their sum. That costs about one digit.
HARMLESS_CANCELLATION = 16


def is_double(dtype: DType) -> bool:
    return dtype.char in "dD"


def epsilon(dtype: DType) -> float:
    return 2.0**-52 if is_double(dtype) else 2.0**-23


def round_off(dtype: DType, steps: int = 0, *, worst: bool = False) -> float:
    """The relative noise of a sweep: a few eps for a factorisation, and a walk over the steps.

    At `worst`, the errors of all steps have one sign.
    """
    return epsilon(dtype) * (4 + (steps if worst else math.sqrt(steps)))


def least_tolerance(dtype: DType) -> float:
    """What an iteration can aim for, whose sums cancel a little."""
    return HARMLESS_CANCELLATION * round_off(dtype)


def complex_if_needed(own: DType, other: DType) -> DType:
    """Complex if either is, in the train's own precision."""
    return np.promote_types(own, "F" if other.kind == "c" else "f")
