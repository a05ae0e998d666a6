"""A train under gates, and the account of its cuts."""

from __future__ import annotations

import math
from typing import Any

from .._api import Operator, TensorTrain
from .._base.precision import epsilon
from .._solve.shared.trains import bounded_exp
from ..sweeps import CanonicalTrain
from .gates import Gate
from .leaks import Leaks

# However loose the tolerance, a cut leaves most of the train.
DEEPEST_CUT = 0.5


class Register:
    """exp(`log_norm`) times the unit train psi. No gate amplifies it, nor what was cut of it."""

    def __init__(
        self,
        psi: CanonicalTrain,
        leaks: Leaks | None,
        caps: list[int],
        budget: float,
        limit: float,
        cutoff: float | None = None,
    ) -> None:
        """The cuts may add up to `budget` relative to the train, and to `limit` in all.

        With a `cutoff`, each has that instead.
        """
        self.psi, self.leaks, self.cutoff = psi, leaks, cutoff
        self.shape = psi.shape
        self.caps = caps
        self.budget = budget
        self.limit = limit
        self.log_norm, self.count = 0.0, 0  # of the changes to come that need a cut
        self.has_vanished = False  # one gate has left next to nothing
        self.spent = self.bound = 0.0  # the sums of the cuts, in those two senses
        self.leaked = 0.0  # the part of `spent` that the charges have dropped of the gates
        self.cuts: list[tuple[range, float, float]] = []  # the bonds, the cut, the log norm
        self.operators: dict[object, Operator] = {}  # of the last distant gate, which often recurs

    def share(self, cuts: int = 1) -> dict[str, Any]:
        """The arguments for the next change, if that is made in so many cuts.

        What one change leaves of its share of the budget goes to those after it.
        """
        if self.cutoff is not None:
            return {"cutoff": self.cutoff, "max_rank": self.caps}
        left = min(
            self.budget - self.spent, (self.limit - self.bound) * bounded_exp(-self.log_norm)
        )
        self.count -= 1
        share = min(max(left, 0.0) / (max(self.count, 0) + 1), DEEPEST_CUT)
        return {"rtol": share / math.sqrt(cuts), "max_rank": self.caps}

    def spend(self, part: float) -> None:
        self.spent, self.bound = self.spent + part, self.bound + part * math.exp(self.log_norm)

    def account(self, bonds: range, cut: float) -> None:
        self.spend(cut)
        self.cuts.append((bonds, cut, self.log_norm))

    def focus(self, start: int, stop: int) -> None:
        window = self.psi.window
        if len(window) < 2:
            self.psi.focus(start, stop)
        else:
            cut = self.psi.focus(start, stop, **self.share())
            self.account(window[1:], cut)

    def apply(self, gate: Gate) -> None:
        psi, (matrix, first, last, modes, parity) = self.psi, gate
        if last > first + 1:
            self.focus(first, first + 1)
            sizes = self.shape[first : last + 1]
            if (
                key := (id(matrix), sizes, *map(id, parity), *(k - first for k in modes))
            ) not in self.operators:
                self.operators = {key: gate.operator(sizes)}
            cut = psi.apply(self.operators[key], first, method="gram", rng=0, **self.share())
            self.account(range(first + 1, last + 1), cut * 2.0**psi.exponent)
        else:
            if first not in (window := psi.window) or last not in window:
                self.focus(first, last + 1)
            elif first < last:
                self.count -= 1  # it shares the cut of the gate before
            psi.multiply(matrix.values, first)
        # The window is flat for as long as the train has its charges.
        if self.leaks and len(psi.local_shape) == 1 and (leak := self.leaks.of(gate)):
            self.spend(leak)
            self.leaked += leak
        if not matrix.is_unitary:
            self.log_norm += (kept := psi.normalize())
            self.has_vanished |= kept < math.log(epsilon(psi.dtype)) / 2

    def cut_all(self) -> None:
        self.focus(0, 1)
        psi, share, cuts = self.psi, self.share(self.psi.ndim), []
        for bond in range(1, psi.ndim):
            cuts.append(psi.focus(bond, bond + 1, **share))
            self.cuts.append((range(bond, bond + 1), cuts[-1], self.log_norm))
        self.bound += math.hypot(*cuts) * math.exp(self.log_norm)

    def run(self, gates: list[Gate]) -> TensorTrain:
        is_wide = any(map(int.__gt__, self.psi.ranks, self.caps))  # maybe where no gate will cut
        self.count = is_wide + sum(gate.first < gate.last for gate in gates)
        for gate in gates:
            self.apply(gate)
        if is_wide:
            self.cut_all()
        self.focus(self.psi.window.start, self.psi.window.start + 1)
        return self.psi.to_train()

    def worst_cut(self) -> float:
        """Relative to the train. A distant gate also cuts the bonds at both ends of its range."""
        sizes = (cut / math.sqrt(len(bonds) + 2 * (len(bonds) > 1)) for bonds, cut, _ in self.cuts)
        return max(sizes, default=0.0)

    def bond_errors(self, is_amplified: bool) -> tuple[float, ...]:
        """Relative to the train at each cut, or to the result by the bound."""
        errors = [0.0] * len(self.shape)
        for bonds, cut, log_norm in self.cuts:
            factor = bounded_exp(log_norm - self.log_norm) if is_amplified and cut else 1
            for bond in bonds:
                errors[bond] = math.hypot(errors[bond], factor * cut / math.sqrt(len(bonds)))
        return tuple(errors[1:])
