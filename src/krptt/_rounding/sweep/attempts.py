"""The algorithms that a plan can name."""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import Literal

# What to do about a tolerance that the check can neither confirm nor rule out: measure the error
# by Gram matrices, leave it to the next method, or return the result as not converged.
Tiebreak = Literal["measure", "decline", "accept"]


class Route(enum.Enum):
    SAMPLES = "samples of an entrywise product"
    SKETCH = "a sketch that grows to the tolerance"
    FIXED_SKETCH = "one sketch at the given ranks"
    PUBLISHED = "the published stopping rule"
    AT_CAP = "two sweeps at the caps"
    GRAM = "Gram matrices"
    LOSSLESS = "lossless factors"
    COMPILED_GRAM = "Gram matrices, in one compiled call"
    COMPILED_LOSSLESS = "lossless factors, in one compiled call"


@dataclass(frozen=True, slots=True)
class Attempt:
    """Each attempt but the last of a plan may decline."""

    route: Route
    single: bool = False  # sketch in single precision
    widest: int | None = None  # give up beyond so many columns
    if_undecided: Tiebreak = "decline"

    def __str__(self) -> str:
        precision = " in single precision" if self.single else ""
        return (
            self.route.value + precision + (f" up to {self.widest} columns" if self.widest else "")
        )


@dataclass(frozen=True)
class Planned:
    """A `method` for tests and studies: first these attempts, and then the plan of "auto"."""

    attempts: tuple[Attempt, ...]
