"""What a train with charges drops of gates that conserve them only nearly."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from .._base.precision import round_off
from .._base.types import Array, DType
from .._linalg import norm
from .gates import Gate


class Leaks:
    """One such part passes for round-off, but those of a long sequence add up."""

    def __init__(self, charges: Any, dtype: DType) -> None:
        self.modes = [mode.reshape(len(mode), -1) for mode in charges.modes]
        self.modulo, self.noise = np.atleast_1d(charges.modulo), round_off(dtype)
        self.keys = [mode.tobytes() for mode in self.modes]
        self.known: dict[object, float] = {}

    def of(self, gate: Gate) -> float:
        """Relative to the gate; 0 if it is within the round-off that every gate is allowed."""
        if (key := (id(gate.matrix), *(self.keys[k] for k in gate.modes))) not in self.known:
            self.known[key] = size if (size := self.outside(gate)) > self.noise else 0.0
        return self.known[key]

    def outside(self, gate: Gate) -> float:
        """The norm of the entries that shift the charges otherwise than the largest does."""

        def merged(first: Array, second: Array) -> Array:
            return (first[:, None] + second).reshape(-1, len(self.modulo))

        sums = functools.reduce(merged, [self.modes[k] for k in gate.modes])
        values = gate.matrix.values
        row, column = divmod(int(np.abs(values).argmax()), len(values))
        shifts = sums[:, None] - sums - (sums[row] - sums[column])
        np.remainder(shifts, self.modulo, out=shifts, where=self.modulo > 0)
        return norm(values * shifts.any(axis=2))
