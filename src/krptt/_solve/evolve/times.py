"""The times that `expm_multiply` is asked for."""

from __future__ import annotations

import cmath
import math
from typing import Any, NamedTuple

import numpy as np

from ..._base import validate

# Times may lie this far off their line, relative to the furthest: round-off in making them.
OFF_LINE = 1e-12
# With more steps than this, their sum would be lost in round-off.
MOST_STEPS = 1e12


def checked_line(t: Any) -> tuple[complex, list[float]]:
    """The time that is furthest from 0, and each as a part of it, from −1 to 1."""
    given = [t] if validate.is_scalar(t) else validate.sequence(t, "t", "numbers")
    if not given or not all(map(validate.is_scalar, given)):
        raise TypeError(f"t must be a number, or a sequence of at least one, got {t!r}")
    times = [complex(time) if np.iscomplexobj(time) else float(time) for time in given]
    if not all(map(cmath.isfinite, times)):
        raise ValueError(f"t must be finite, got {t}")
    last = max(times, key=abs)
    last = complex(last) if any(isinstance(time, complex) for time in times) else last
    parts = [math.copysign(abs(time) / abs(last or 1), (time / (last or 1)).real) for time in times]
    if any(
        abs(time - part * last) > OFF_LINE * abs(last)
        for time, part in zip(times, parts, strict=True)
    ):
        raise ValueError(f"t must lie on one line through 0, got {validate.brief(times)}")
    return last, parts


def checked_step(dt: Any, last: complex) -> float | None:
    if dt is None:
        return None
    if isinstance(dt, bool | np.bool_) or not validate.is_scalar(dt) or np.iscomplexobj(dt):
        raise TypeError(
            f"dt must be a real number, the length of a step in the size of t, got {dt!r}"
        )
    if not 0 < dt < math.inf:
        raise ValueError(f"dt must be positive and finite, got {dt}")
    if abs(last) > MOST_STEPS * dt:
        raise ValueError(f"dt is too short: {dt} would take over {MOST_STEPS:.0e} steps")
    return float(dt)


class Ray(NamedTuple):
    """The times on one side of 0, as parts of the furthest time of all."""

    parts: list[float]  # from 0 outwards
    done: float  # the progress before it
    share: float  # its part of the progress


def rays(parts: list[float]) -> list[Ray]:
    whole, done, found = max(parts) - min(0.0, *parts), 0.0, []
    for sign in (1, -1):
        if side := sorted({part for part in parts if sign * part > 0}, key=abs):
            found.append(Ray(side, done, abs(side[-1]) / whole))
            done += found[-1].share
    return found
