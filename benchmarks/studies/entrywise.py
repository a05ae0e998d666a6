"""Entrywise products and functions against dense truth, or the formed product on long chains.

Exits with status 1 on a silent miss, or a result above 1.15 times the classical size; 1.1 for
products. Products are always sampled first here, although most are too small for that to pay.
"""

import argparse
import functools
import math
import sys
import warnings
from typing import NamedTuple

import numpy as np

import krptt
from krptt import TensorTrain
from krptt._rounding.sweep.attempts import Attempt, Planned, Route

from .. import reference as ref
from ..inputs import physics
from ..inputs.families import Maker
from ..tools.report import print_study
from ..tools.study import in_processes


def compressed(array, rtol):
    """Classical TT-SVD."""
    rest, cores = array.reshape(1, -1), []
    limit = (rtol * np.linalg.norm(array)) ** 2 / max(array.ndim - 1, 1)
    for size in array.shape[:-1]:
        matrix = rest.reshape(len(rest) * size, -1)
        u, values, _ = np.linalg.svd(np.linalg.qr(matrix.T, mode="r").T, full_matrices=False)
        u = u[:, : max(1, int((np.cumsum(values[::-1] ** 2) > limit).sum()))]
        cores.append(u.reshape(len(rest), size, -1))
        rest = u.conj().T @ matrix
    return [*cores, rest[:, :, None]]


class Grid:
    """2¹⁸ points or so: a quantized line or square, or a cube with one mode per axis."""

    def __init__(self, m):
        self.m, (count, self.shape) = m, m.pick(((1, [2] * 18), (2, [2] * 18), (4, [22] * 4)))
        indices = np.indices(self.shape, dtype=np.int8)
        if count == 4:
            self.axes = indices / 22
        else:
            powers = 0.5 ** np.arange(1, 18 // count + 1)
            self.axes = np.array([np.tensordot(powers, indices[j::count], 1) for j in range(count)])

    def smooth(self):
        """A few waves, between −1 and 1."""
        rng, top = self.m.rng, (12, 5, 0, 1.5)[len(self.axes) - 1]
        waves = (np.tensordot(rng.normal(0, top, len(self.axes)), self.axes, 1) for _ in range(4))
        total = sum(rng.normal() * np.cos(wave + rng.uniform(0, 7)) for wave in waves)
        return total / np.abs(total).max()

    def bump(self, points):
        """A Gaussian of height 1 that covers about so many points."""
        centre = self.axes.reshape(len(self.axes), -1)[:, self.m.rng.integers(self.axes[0].size)]
        width = 0.5 * (points / self.axes[0].size) ** (1 / len(self.axes))
        return np.exp(-((self.axes.T - centre) ** 2).T.sum(axis=0) / width**2)

    def peaked(self):
        count = self.m.pick((1, 2, 5))
        return self.smooth() + sum(3 * self.bump(self.m.between(1, 300)) for _ in range(count))


# Each family gives the function, and its inputs as arrays or as cores.


def smooth_functions(m):
    grid = Grid(m)
    f = m.pick(
        (
            lambda u, v: np.exp(3 * u),
            lambda u, v: np.exp(4j * u * v),
            lambda u, v: np.sqrt(1 + u**2 + v**2),
            lambda u, v: np.tanh(3 * u) / (2 + v),
        )
    )
    return f, [grid.smooth(), grid.smooth()]


def kinks_and_jumps(m):
    level = m.rng.uniform(-0.3, 0.3)
    f = m.pick((np.abs, np.sign, lambda u: np.maximum(u - level, 0), lambda u: u > level))
    return f, [Grid(m).smooth()]


def poles_close_by(m):
    u, gap = Grid(m).smooth(), m.between(1e-5, 0.1)
    low = u.min() - gap
    return m.pick(
        (lambda u: 1 / (u - low), lambda u: np.log(u - low), lambda u: 1 / (u - 30j * gap))
    ), [u]


def narrow_peaks(m):
    f = m.pick(
        (lambda u: np.exp(2 * u), lambda u: u**4, lambda u: 0.01 + np.maximum(u - 1.2, 0) ** 2)
    )
    return f, [Grid(m).peaked()]


def nearly_disjoint(m):
    grid, share = Grid(m), m.between(0.002, 0.1)
    factors = [grid.bump(share * grid.axes[0].size) * (2 + grid.smooth()) for _ in "uv"]
    return lambda u, v: u * v, [factor + m.pick((0, 1e-4)) * grid.smooth() for factor in factors]


@functools.cache
def _wave_function(time, rank, seed):
    return physics.quench(50, [time], rank, seed=seed, tilt=0.2 * (seed > 0))[0]


def wave_functions(m):
    """50 sites, so the truth is the formed product."""
    states = [_wave_function(m.pick((0.5, 1, 2)), m.pick((4, 7)), m.rng.integers(4)) for _ in "uv"]
    return lambda u, v: u * v, states


def smooth_factors(m):
    grid = Grid(m)
    return np.multiply, [np.exp(2 * grid.smooth()), np.sin(3 * grid.smooth())]


def kinked_factors(m):
    grid = Grid(m)
    return np.multiply, [m.pick((np.abs, np.sign))(grid.smooth()), grid.smooth()]


def near_poles(m):
    grid = Grid(m)
    u = grid.smooth()
    return np.multiply, [1 / (u - u.min() + m.between(1e-4, 0.1)), grid.smooth()]


def peaked_factors(m):
    grid = Grid(m)
    u = grid.peaked()
    return np.multiply, [u, m.pick((u, grid.peaked()))]


def _named(*families):
    return {family.__name__.replace("_", " "): family for family in families}


SHARED = nearly_disjoint, wave_functions
KINDS = {
    "products": _named(smooth_factors, kinked_factors, near_poles, peaked_factors, *SHARED),
    "functions": _named(smooth_functions, kinks_and_jumps, poles_close_by, narrow_peaks, *SHARED),
}


class Run(NamedTuple):
    family: str
    index: int
    excess: float  # true error over rtol
    size: float  # parameters over those of the classical result
    warned: bool
    ran: str


# "auto" would leave the small products of this study to other methods.
BY_SAMPLES = Planned((Attempt(Route.SAMPLES, widest=10**6),))


def _inputs(given, most):
    return (
        ref.round_classical(compressed(given, 1e-11), 0, most) if hasattr(given, "ndim") else given
    )


def run_case(kind, family, index, seed, seeds):
    m = Maker([seed, list(KINDS).index(kind), list(KINDS[kind]).index(family), index])
    (f, given), rtol = KINDS[kind][family](m), m.pick((1e-2, 1e-3, 1e-4, 1e-6, 1e-8))
    inputs = [_inputs(x, 32 if kind == "products" else None) for x in given]
    if family == "wave functions":
        exact = ref.hadamard(*inputs)
        log_norm, classical = ref.log_norm(exact), ref.round_classical(exact, rtol)
    else:
        exact = np.asarray(f(*map(ref.dense, inputs))) + 0.0
        top = np.abs(exact).max() or 1  # its square may underflow
        classical = compressed(exact / top, rtol)
    trains, runs = [TensorTrain(cores) for cores in inputs], []
    for trial in range(seeds):
        options = {"rtol": rtol, "rng": [seed, index, trial], "full_output": True}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", krptt.AccuracyWarning)
            if kind == "products":
                y, info = krptt.round(trains[0] * trains[1], method=BY_SAMPLES, **options)
            else:
                y, info = krptt.entrywise(f, *trains, **options)
        if family == "wave functions":
            error = ref.relative_error(exact, y.cores, log_norm)
        else:
            error = np.linalg.norm((ref.dense(y.cores) - exact) / top) / (
                np.linalg.norm(exact / top) or 1
            )
        size = ref.size(y.cores) / ref.size(classical)
        runs.append(Run(family, index, float(error / rtol), size, not info.converged, info.method))
    return runs


def failures(kind, runs):
    silent, largest = [run for run in runs if not run.warned], 1.1 if kind == "products" else 1.15
    checks = {
        "a silent miss": any(run.excess > 1 for run in silent),
        f"a size above {largest} times the classical one": any(
            run.size > largest for run in silent
        ),
        "a warning on a product": kind == "products" and len(silent) < len(runs),
    }
    return [name for name, failed in checks.items() if failed]


def summary(label, runs):
    silent = [run for run in runs if not run.warned]
    counts = len(runs), sum(run.ran == "sampled" for run in silent), len(runs) - len(silent)
    worst = math.ceil(100 * max((run.excess for run in silent), default=0)) / 100
    size = max((run.size for run in silent), default=0)
    return [label, *counts, sum(run.excess > 1 for run in silent), f"{worst:.2f}", f"{size:.2f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=KINDS)
    parser.add_argument("families", nargs="*")
    parser.add_argument("--cases", type=int, default=45, help="inputs per family")
    parser.add_argument("--seeds", type=int, help="runs per input: 14 for products, else 2")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    kind, families = given.kind, given.families or list(KINDS[given.kind])
    seeds = given.seeds or (14 if kind == "products" else 2)
    jobs = [(kind, f, index, given.seed, seeds) for index in range(given.cases) for f in families]
    runs = [run for batch in in_processes(run_case, jobs, given.workers) for run in batch]
    header = [kind, "runs", "confirmed from samples", "warned", "silent misses"]
    rows = [summary(f, [run for run in runs if run.family == f]) for f in families]
    header += ["worst error ÷ rtol", "worst size ÷ classical"]
    print_study(header, [*rows, summary("**all**", runs)], kind)
    print(*(r for r in runs if r.warned or failures(kind, [r])), *failures(kind, runs), sep="\n")
    return bool(failures(kind, runs))


if __name__ == "__main__":
    sys.exit(main())
