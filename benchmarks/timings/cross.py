"""`cross` beside teneva's: the time, and the number of entries that each asks for."""

import itertools
import time
from functools import partial
from unittest import mock

import numpy as np
import teneva

import krptt

from ..inputs.functions import FUNCTIONS
from ..tools.report import milliseconds, print_table
from ..tools.timing import race, run_parts

# teneva's starting ranks, and how much it raises each rank in half a sweep.
STARTS, STEPS = (1, 8, 16), (1, 3, 12)
# Settings that have not met the tolerance after so many seconds are given up.
PATIENCE = 4


class Problem:
    def __init__(self, f, shape, rtol):
        self.f, self.shape, self.rtol, self.asked = f, shape, rtol, 0
        self.points = np.random.default_rng(1).integers(shape, size=(20_000, len(shape)))
        self.values = f(self.points)

    def counted(self, indices):
        self.asked += len(indices)
        return self.f(indices)

    def excess(self, cores):
        misfits = krptt.TensorTrain(cores).entries(self.points) - self.values
        return np.linalg.norm(misfits) / np.linalg.norm(self.values) / self.rtol

    def by_krptt(self):
        self.asked = 0
        return krptt.cross(self.counted, self.shape, rtol=self.rtol, rng=0).cores, self.asked

    def by_teneva(self, start, step, sweeps, is_cached=False, **options):
        self.asked = 0
        first, cache = teneva.rand(self.shape, start, seed=0), {} if is_cached else None
        options |= {"nswp": sweeps, "dr_min": step, "dr_max": step, "cache": cache}
        # teneva measures each sweep's change in r⁴ flops, for a stopping rule that we do not use.
        with mock.patch.object(teneva, "accuracy", return_value=-1):
            return teneva.cross(self.counted, first, **options), self.asked

    def settings_of_teneva(self):
        """Each start and step that meets the tolerance, with the fewest sweeps that do."""
        for start, step in itertools.product(STARTS, STEPS):
            info, deadline = {}, time.perf_counter() + PATIENCE

            def is_done(cores, *_, deadline=deadline):
                return bool(self.excess(cores) <= 1) or time.perf_counter() > deadline

            cores, _ = self.by_teneva(start, step, 100, info=info, cb=is_done)
            if self.excess(cores) <= 1:
                yield start, step, info["nswp"]


def functions(repeats):
    rows = []
    for name, given in FUNCTIONS.items():
        problem = Problem(*given)
        tried = {key: partial(problem.by_teneva, *key) for key in problem.settings_of_teneva()}
        found = race(tried, 1)
        calls = {"krptt": problem.by_krptt}
        if found:
            calls["teneva, fastest"] = tried[min(found, key=lambda key: found[key].seconds)]
            thriftiest = tried[min(found, key=lambda key: found[key].result[1])]
            calls["teneva, fewest entries"] = partial(thriftiest, is_cached=True)
        for library, (seconds, (cores, asked)) in race(calls, repeats).items():
            error = f"{problem.excess(cores):.2f}"
            rows.append([name, library, milliseconds(seconds), f"{asked:,}", error])
        if not found:
            rows.append([name, "teneva", "–", "–", "not reached"])
    print_table(["function", "library", "ms", "entries", "error ÷ rtol"], rows, "cross-times")


if __name__ == "__main__":
    run_parts(__doc__, functions)
