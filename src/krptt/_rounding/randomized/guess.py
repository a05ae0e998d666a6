"""The operand's own cores as a sketch: after a time step, its subspaces are nearly the result's.

At caps up to about 30, this guess mostly lowers the error by only 1 to 2%. It is used all the same:
without it, a quantity that the steps conserve, such as the total spin, drifts several times as far.
"""

from __future__ import annotations

import numpy as np

from ..._base.types import Array, DType
from ..._contraction.cores.canonical import split_off_left, times_right
from ..._contraction.sketches.families import Core, DenseCore
from ..._contraction.terms.source import Source
from ..._contraction.terms.term import Train, largest_operand
from ..._kernels.native import normalize, side_by_side, sum_squares
from ..._kernels.threads.team import Team
from ..sweep.options import KRP
from .columns import ContractedColumns

# A guess is used if each mode keeps this part of its squared overlap with the input. A Trotter step
# keeps 0.98, and a row of a random 2-D network 0.8 or less: there random columns do as well.
LIKENESS = 0.85
# On modes of a larger mean size, Khatri-Rao columns are nearly Gaussian and cost far less than a
# guess, which then adds a seventh to the time and takes little off the error.
LARGEST_MODE = 16


def guess_for(source: Source, caps: list[int]) -> Train | None:
    """The largest stored train in an expression, if it is within the caps."""
    if source.is_stored or sum(source.shape) > LARGEST_MODE * source.ndim:
        return None
    train = largest_operand(source.terms)
    return train if train and all(map(int.__le__, train.ranks, caps)) else None


class OwnCores:
    """A stored train as a `Sketch`, made orthonormal on the way from the right."""

    drifts = True

    def __init__(self, train: Train, dtype: DType, team: Team) -> None:
        self.train, self.team = train, team
        self.start = self.factor = np.ones((1, 1), dtype)

    def core(self, k: int) -> Core:
        core = np.conjugate(self.train.cores[k], dtype=self.start.dtype, order="C")
        core, self.factor = split_off_left(times_right(core, self.factor), self.team)
        normalize(self.factor)
        return DenseCore(core)


class GuessedColumns:
    """The guess's columns, as many random ones as are missing, and the `fresh` ones last."""

    def __init__(
        self,
        source: Source,
        guess: Train | None,
        fresh: dict[int, Array],
        widths: list[int],
        rng: np.random.Generator,
    ) -> None:
        self.fresh, self.random = fresh, ContractedColumns(source, KRP(), rng)
        self.own = (
            source.partial_contractions(OwnCores(guess, source.dtype, source.team), 1)
            if guess
            else {}
        )
        if guess and sum_squares(self.own[1]) < LIKENESS**source.ndim * sum_squares(fresh[1]):
            self.own = {}
        self.is_guessed = bool(self.own)
        missing = [
            widths[k] - fresh[k].shape[1] - (self.own[k].shape[1] if self.own else 0)
            for k in range(1, source.ndim)
        ]
        if max(missing) > 0:
            self.random.start([0, *missing, 0])

    def take(self, bond: int, start: int, stop: int) -> Array:
        parts = [self.own.pop(bond)[:, :stop]] if self.own else []
        room = stop - sum(part.shape[1] for part in parts)
        fresh = self.fresh[bond][:, :room]
        if room > fresh.shape[1]:
            parts.append(self.random.take(bond, 0, room - fresh.shape[1]))
        return side_by_side([*parts, fresh])
