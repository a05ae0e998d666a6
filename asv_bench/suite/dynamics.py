"""A ground state, a quench and a circuit on spin chains."""

import scipy.linalg

import krptt
from benchmarks.inputs import spin_chains, workloads
from examples import hubbard

from . import SMALL, since


class Chains:
    timeout = 300

    def setup(self):
        since("0.3.0")
        self.heisenberg = spin_chains.heisenberg(10 if SMALL else 100)
        self.xx = spin_chains.heisenberg(8 if SMALL else 40, anisotropy=0.0)
        gate = scipy.linalg.expm(-0.25j * spin_chains.heisenberg(2).to_dense())
        d = self.xx.ndim
        self.gates = [(gate, (k, k + 1)) for j in range(d) for k in range(j % 2, d - 1, 2)]

    def time_eigsh(self):
        krptt.eigsh(self.heisenberg, rtol=8e-6, rng=0)

    def time_expm_multiply(self):
        krptt.expm_multiply(self.xx, spin_chains.neel(self.xx.ndim), -4j, rtol=1.5e-2, rng=0)

    def time_apply_gates(self):
        krptt.apply_gates(spin_chains.neel(self.xx.ndim), self.gates, max_rank=32)


class GatesAtTheCap:
    params = (["spins", "clocks"],)
    param_names = ("model",)
    timeout = 300

    def setup(self, model):
        since("0.3.0")
        n, d, self.cap, sweeps = {"spins": (2, 20, 64, 40), "clocks": (8, 8, 40, 6)}[model]
        self.x, self.gates = workloads.clock_circuit(n, 4 if SMALL else d, self.cap, sweeps)

    def time_apply_gates(self, _):
        krptt.apply_gates(self.x, self.gates, max_rank=self.cap)


class Charges:
    timeout = 300

    def setup(self):
        since("0.4.0")
        self.rank = 8 if SMALL else 256
        self.x = workloads.neel_quench(8 if SMALL else 40, 6, self.rank)

    def time_apply_gates(self):
        krptt.apply_gates(self.x, workloads.trotter_gates(self.x.ndim), max_rank=self.rank)

    def time_hubbard(self):
        hubbard.ground_state(4 if SMALL else 24, 4.0, rtol=5e-5)
