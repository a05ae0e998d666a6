"""Linear systems."""

import numpy as np

import krptt
from benchmarks.inputs import workloads

from . import SMALL, since


class Amen:
    def setup(self):
        since("0.3.0")
        self.poisson = workloads.quantized_poisson(4 if SMALL else 8)

    def time_amen(self):
        krptt.amen(*self.poisson, rtol=1e-6, rng=0)


class Gmres:
    def setup(self):
        d, n = (3, 8) if SMALL else (8, 32)
        line = 3 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
        A = krptt.KroneckerOperator(
            [[line if j == k else None for j in range(d)] for k in range(d)]
        )
        self.shifted = A, krptt.TensorTrain.random([n] * d, 3, rng=0)

    def time_gmres(self):
        krptt.gmres(*self.shifted, rtol=1e-6, rng=0)
