"""A ground state and a quench of spin chains."""

import sys
from pathlib import Path

import krptt

from . import SMALL

sys.path.append(str(Path(__file__).parents[2]))
from benchmarks import chains


class Chains:
    timeout = 300

    def setup(self):
        self.heisenberg = chains.heisenberg(10 if SMALL else 100)
        self.xx = chains.heisenberg(8 if SMALL else 40, anisotropy=0.0)

    def time_eigsh(self):
        krptt.eigsh(self.heisenberg, rtol=8e-6, rng=0)

    def time_expm_multiply(self):
        krptt.expm_multiply(self.xx, chains.neel(self.xx.ndim), -4j, rtol=1.5e-2, rng=0)
