"""Taylor steps with `round`, for an operator whose norm is small beside its couplings.

A cut of a term changes the step by no more than its own norm, times what the flow amplifies. So
does dropping a term with all after it.
"""

from __future__ import annotations

import cmath
import math

from ..._api import linear_combination, vdot
from ..._base.precision import round_off
from .passes import Trajectory

# The steps aim at so many terms. Longer ones amplify noise into rank, and fail at the second.
TERMS, MOST_TERMS = 12, 24
# The parts of a step's tolerance for the last term, and for the rounding of the sum.
LAST_TERM, ROUNDING = 0.25, 0.5
# The least tolerance, in round-offs: the terms are larger than their sum.
FLOOR = 8
# A term needs up to this many times the rank of the result. A step grows by at most the second.
WIDER, MOST_GROWTH = 2, 1.5


def _step(run: Trajectory, length: float) -> int:
    """Returns the number of terms."""
    x, wide = run.x, run.wider_caps(WIDER)
    tolerance = max(run.allowed_cut(length), FLOOR * round_off(x.dtype, x.ndim))
    shift, terms, sizes, cuts = vdot(x, run.A @ x), [x], [1.0], list[float]()
    while sizes[-1] > LAST_TERM * tolerance:
        if len(terms) > MOST_TERMS:
            return len(terms)
        image = (run.A @ terms[-1] - shift * terms[-1]) * (sizes[-1] * length / len(terms))
        term, size, cut = run.rounded(image, tolerance / TERMS, wide)
        terms, sizes, cuts = [*terms, term], [*sizes, size], [*cuts, cut]
    phase = cmath.exp(1j * length * shift.imag) if x.dtype.kind == "c" else 1.0
    total = phase * linear_combination(terms, sizes)
    y, size, cut = run.rounded(total, ROUNDING * tolerance, run.caps)
    error = math.hypot(cut, sum(cuts) / 2, sizes[-1]) / size
    run.record("taylor", length, y, length * shift.real + math.log(size), error)
    return len(terms)


def by_taylor(run: Trajectory, spread: float) -> None:
    step = 1 / max(spread, 1)
    while run.now < 1:
        length = run.length(step)
        count = _step(run, length)
        factor = 0.5 if count > MOST_TERMS else min(TERMS / count, MOST_GROWTH)
        step = factor * length if factor < 1 else max(step, factor * length)
