"""Trains from functions and from arrays."""

import krptt
from benchmarks.inputs import functions

from . import SMALL


class Cross:
    params = (list(functions.FUNCTIONS),)
    param_names = ("function",)

    def setup(self, name):
        self.f, shape, self.rtol = functions.FUNCTIONS[name]
        self.shape = shape[: 2 if SMALL else None]

    def time_cross(self, _):
        krptt.cross(self.f, self.shape, rtol=self.rtol, rng=0)

    def track_entries(self, _):
        counts = []
        krptt.cross(lambda i: counts.append(len(i)) or self.f(i), self.shape, rtol=self.rtol, rng=0)
        return sum(counts)

    track_entries.unit = "entries"


class FromDense:
    params = (list(functions.ARRAYS),)
    param_names = ("array",)

    def setup(self, name):
        self.array = functions.ARRAYS[name](12 if SMALL else 24)

    def time_from_dense(self, _):
        krptt.TensorTrain.from_dense(self.array, rtol=1e-10)
