"""Time and peak memory of every method and every kind of expression."""

import pickle
import warnings
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import krptt
from benchmarks.inputs import workloads
from krptt import TensorTrain, gallery

from . import SMALL, is_at_least, since

METHODS = {name: name for name in ("auto", "svd", "gram", "krp", "rand-orth", "orth-rand")}
METHODS["published"] = krptt.PublishedKRP(compress=True)


class Workloads:
    """What users round, with the default method."""

    params = (list(workloads.ROUNDING), [1, 2])
    param_names = ("workload", "threads")
    timeout = 600

    def setup_cache(self):
        for name, (build, _) in workloads.ROUNDING.items():
            if name.startswith("charged") and not is_at_least("0.4.0"):
                continue
            large = "chain", "long", "state", "field", "step", "boundary", "rough", "influence"
            large += "fine", "many"
            shrunk = SMALL and name.startswith(large) and name != "step-small"
            if SMALL and name.startswith("charged"):
                x = build(d=8)
            else:
                x = build(8, 8) if shrunk else workloads.small()[0] if SMALL else build()
            Path(f"{name}.pickle").write_bytes(pickle.dumps(x))

    def setup(self, name, threads):
        since("0.4.0" if name.startswith("charged") else "0.1.0")
        self.x = pickle.loads(Path(f"{name}.pickle").read_bytes())
        warnings.simplefilter("ignore", krptt.AccuracyWarning)
        threadpool_limits(threads)  # asv gives each benchmark a process of its own

    def time_round(self, name, _):
        krptt.round(self.x, rng=0, **workloads.ROUNDING[name][1])

    def peakmem_round(self, name, threads):
        self.time_round(name, threads)


class Methods:
    params = (["W1", "W2"], list(METHODS), ["rtol", "max_rank"])
    param_names = ("train", "method", "goal")
    timeout = 300

    def setup_cache(self):
        # Built in another process, so that the peak memory is that of the input and the rounding.
        shrink = 8 if SMALL else 1
        for name, (d, n, rank, extra) in {"W1": (10, 100, 50, 50), "W2": (8, 64, 40, 280)}.items():
            x = gallery.perturbed_low_rank(
                d, n // shrink, rank // shrink, noise_rank=extra // shrink, rng=0
            )
            krptt.save(f"{name}.npz", x)

    def setup(self, train, method, goal):
        since("0.2.0" if method == "gram" else "0.1.0")
        warnings.simplefilter("ignore", krptt.AccuracyWarning)
        self.x = krptt.load(f"{train}.npz")
        rank = {"W1": 50, "W2": 40}[train] // (8 if SMALL else 1)
        self.options = {goal: 1e-4 if goal == "rtol" else rank, "method": METHODS[method], "rng": 0}

    def time_round(self, *_):
        krptt.round(self.x, **self.options)

    def peakmem_round(self, *_):
        krptt.round(self.x, **self.options)


class Expressions:
    params = (["sum", "operator", "kronecker", "hadamard"],)
    param_names = ("expression",)

    def setup(self, kind):
        rng = np.random.default_rng(0)
        d, n, self.rank = (4, 4, 4) if SMALL else (12, 8, 30)
        self.y, *others = (TensorTrain.random([n] * d, self.rank, rng=rng) for _ in range(31))
        cores = TensorTrain.random([n * n] * d, self.rank, rng=rng).cores
        matrix = rng.standard_normal((n, n))
        terms = [[matrix if j in (k, k + 1) else None for j in range(d)] for k in range(d - 1)]
        self.x = {
            "sum": sum(others),
            "operator": krptt.TTOperator(c.reshape(len(c), n, n, -1) for c in cores) @ others[0],
            "kronecker": krptt.KroneckerOperator(terms) @ others[0],
            "hadamard": others[0] * others[1],
        }[kind]

    def time_round(self, _):
        krptt.round(self.x, max_rank=self.rank, rng=0)

    def peakmem_round(self, _):
        krptt.round(self.x, max_rank=self.rank, rng=0)

    def time_vdot(self, _):
        krptt.vdot(self.y, self.x)


class SmallTrain:
    def setup(self):
        self.x = gallery.perturbed_low_rank(20, 2, 8, rng=0)

    def time_round(self):
        krptt.round(self.x, rtol=1e-4)

    def time_norm(self):
        krptt.norm(self.x)

    def time_vdot(self):
        krptt.vdot(self.x, self.x)
