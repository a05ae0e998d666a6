"""A train under gates, and the account of its cuts."""

from __future__ import annotations

import math

from .._api import Operator, TensorTrain
from .._base.precision import epsilon
from .._solve.shared.trains import bounded_exp
from ..sweeps import CanonicalTrain
from .gates import Gate

# However loose the tolerance, a cut leaves most of the train.
DEEPEST_CUT = 0.5


class Register:
    """exp(`log_norm`) times the unit train psi. No gate amplifies it, nor what was cut of it."""

    def __init__(self, psi: CanonicalTrain, caps: list[int], budget: float, limit: float) -> None:
        """The cuts may add up to `budget` relative to the train, and to `limit` in all."""
        self.psi = psi
        self.shape = psi.shape
        self.caps = caps
        self.budget = budget
        self.limit = limit
        self.log_norm, self.count = 0.0, 0  # of the changes to come that need a cut
        self.has_vanished = False  # one gate has left next to nothing
        self.spent = self.bound = 0.0  # the sums of the cuts, in those two senses
        self.cuts: list[tuple[range, float, float]] = []  # the bonds, the cut, the log norm
        self.operators: dict[object, Operator] = {}  # of the last distant gate, which often recurs

    def share(self) -> float:
        """For the next change. What one leaves of its share goes to those after it."""
        left = min(
            self.budget - self.spent, (self.limit - self.bound) * bounded_exp(-self.log_norm)
        )
        self.count -= 1
        return min(max(left, 0.0) / (max(self.count, 0) + 1), DEEPEST_CUT)

    def account(self, bonds: range, cut: float) -> None:
        self.spent, self.bound = self.spent + cut, self.bound + cut * math.exp(self.log_norm)
        self.cuts.append((bonds, cut, self.log_norm))

    def focus(self, start: int, stop: int) -> None:
        window = self.psi.window
        if len(window) < 2:
            self.psi.focus(start, stop)
        else:
            cut = self.psi.focus(start, stop, rtol=self.share(), max_rank=self.caps)
            self.account(window[1:], cut)

    def apply(self, gate: Gate) -> None:
        psi, (matrix, first, last, modes) = self.psi, gate
        if last > first + 1:
            self.focus(first, first + 1)
            sizes = self.shape[first : last + 1]
            if (key := (id(matrix), sizes, *(k - first for k in modes))) not in self.operators:
                self.operators = {key: gate.operator(sizes)}
            A, share = self.operators[key], self.share()
            cut = psi.apply(A, first, rtol=share, max_rank=self.caps, method="gram", rng=0)
            self.account(range(first + 1, last + 1), cut * 2.0**psi.exponent)
        else:
            if first not in (window := psi.window) or last not in window:
                self.focus(first, last + 1)
            elif first < last:
                self.count -= 1  # it shares the cut of the gate before
            psi.multiply(matrix.values, first)
        if not matrix.is_unitary:
            self.log_norm += (kept := psi.normalize())
            self.has_vanished |= kept < math.log(epsilon(psi.dtype)) / 2

    def cut_all(self) -> None:
        self.focus(0, 1)
        psi, share, cuts = self.psi, self.share() / math.sqrt(self.psi.ndim), []
        for bond in range(1, psi.ndim):
            cuts.append(psi.focus(bond, bond + 1, rtol=share, max_rank=self.caps))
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

    def bond_errors(self, is_amplified: bool) -> tuple[float, ...]:
        """Relative to the train at each cut, or to the result by the bound."""
        errors = [0.0] * len(self.shape)
        for bonds, cut, log_norm in self.cuts:
            factor = bounded_exp(log_norm - self.log_norm) if is_amplified and cut else 1
            for bond in bonds:
                errors[bond] = math.hypot(errors[bond], factor * cut / math.sqrt(len(bonds)))
        return tuple(errors[1:])
