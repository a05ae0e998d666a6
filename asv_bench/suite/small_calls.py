"""Calls that take microseconds, on a train of 30 modes and rank 20."""

import numpy as np

import krptt

from . import since


class SmallCalls:
    def setup(self):
        self.x, self.y = (krptt.TensorTrain.random([2] * 30, 20, rng=seed) for seed in (0, 1))
        self.indices = np.random.default_rng(0).integers(2, size=(1000, 30))

    def time_entry(self):
        self.x[(1, 0) * 15]

    def time_entries(self):
        self.x.entries(self.indices)

    def time_norm(self):
        krptt.norm(self.x)

    def time_vdot(self):
        krptt.vdot(self.x, self.y)

    def time_orthogonalize(self):
        self.x.orthogonalize(0)


class SmallReductions:
    def setup(self):
        since("0.2.0")
        self.x = krptt.TensorTrain.random([2] * 30, 20, rng=0)

    def time_slice(self):
        self.x[(slice(None), 1) * 15]

    def time_sum(self):
        self.x.sum()
