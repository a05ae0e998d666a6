"""`cross` against closed forms. Exits with status 1 if a bad result is silent, or many are bad."""

import argparse
import math
import sys
import warnings
from typing import NamedTuple

import numpy as np

import krptt

from .. import reference as ref
from ..inputs.families import product_state
from ..tools.report import print_study
from ..tools.study import in_processes

# Each kind gives a function of indices, and the same tensor as exact cores.


def markov_density(rng):
    """A Gaussian in 16 to 20 dimensions whose neighbouring coordinates are coupled."""
    d, grid = rng.integers(16, 21), np.linspace(-4, 4, 24)
    single = np.exp(-rng.uniform(0.3, 1) * (grid - rng.uniform(-1, 1)) ** 2)
    pair = np.exp(-rng.uniform(0.1, 0.6) * np.subtract.outer(grid, grid) ** 2)
    core = (pair * single)[:, :, None] * np.eye(24)
    cores = [np.diag(single)[None], *[core] * (d - 2), core.sum(axis=2, keepdims=True)]
    return lambda i: single[i].prod(1) * pair[i[:, :-1], i[:, 1:]].prod(1), cores


def _product_sum(terms):
    def f(i):
        return sum(vectors[np.arange(i.shape[1]), i].prod(1) for vectors in terms)

    return f, ref.add([product_state(vectors) for vectors in terms])


def _bumps(rng, d, count, widths):
    grid = np.linspace(0, 1, 32)
    centres = rng.uniform(0.15, 0.85, (count, d, 1))
    return _product_sum([np.exp(-(((grid - c) / rng.uniform(*widths)) ** 2)) for c in centres])


def two_peaks(rng):
    """In 6 to 16 dimensions, and of like width."""
    return _bumps(rng, rng.integers(6, 17), 2, (0.1, 0.13))


def mixture(rng):
    """Five broad peaks in 16 to 20 dimensions."""
    return _bumps(rng, rng.integers(16, 21), 5, (0.25, 0.3))


def _below(bits):
    """1 at the points below the one whose binary digits are `bits`."""
    cores = [np.zeros((2, 2, 2)) for _ in bits]
    for core, bit in zip(cores, bits, strict=True):
        core[0, bit, 0] = core[1, :, 1] = 1
        core[0, 0, 1] = bit
    return [cores[0][:1], *cores[1:-1], cores[-1][:, :, 1:]]


def quantized_step(rng):
    """One to three jumps on 2^16 to 2^30 points."""
    d, heights = rng.integers(16, 31), rng.normal(size=rng.integers(1, 4))
    places, powers = rng.integers(2, size=(len(heights), d)), 2 ** np.arange(d)[::-1]
    cores = ref.add([ref.scaled(_below(bits), h) for bits, h in zip(places, heights, strict=True)])
    return lambda i: ((i @ powers)[:, None] < places @ powers) @ heights, cores


def w_state(rng):
    """One or two excitations with random amplitudes, on 12 to 40 qubits."""
    d, count = rng.integers(12, 41), rng.integers(1, 3)
    amplitudes = rng.normal(size=d)
    cores = [np.stack([np.eye(count + 1), a * np.eye(count + 1, k=1)], 1) for a in amplitudes]
    cores[0], cores[-1] = cores[0][:1], cores[-1][:, :, -1:]
    return lambda i: (i.sum(1) == count) * np.where(i, amplitudes, 1).prod(1), cores


def ghz_state(rng):
    """All zeros and all ones on 10 to 40 qubits, over a product state of like norm."""
    d = rng.integers(10, 41)
    background = rng.normal(size=(d, 2)) + 1j * rng.normal(size=(d, 2))
    background /= np.linalg.norm(background, axis=1, keepdims=True)
    return _product_sum([np.tile([1.0, 0], (d, 1)), np.tile([0, 1.0], (d, 1)), background])


def quantized_waves(rng):
    """Three to eight damped waves on 2^30 points."""
    rates = rng.normal(0, 20, rng.integers(3, 9)) + 1j * rng.normal(0, 300)
    return _product_sum(
        [
            np.exp(np.outer(0.5 ** np.arange(1, 31), [0, z])) / np.exp(max(z.real, 0) / 30)
            for z in rates
        ]
    )


KINDS = {
    kind.__name__.replace("_", " "): kind
    for kind in (
        markov_density,
        two_peaks,
        mixture,
        quantized_step,
        w_state,
        ghz_state,
        quantized_waves,
    )
}


class Run(NamedTuple):
    kind: str
    index: int
    excess: float  # true error over rtol
    warned: bool
    samples: int


def run_case(kind, index, seed):
    rng = np.random.default_rng([seed, list(KINDS).index(kind), index])
    (f, cores), rtol, counts = KINDS[kind](rng), rng.choice([1e-3, 1e-6, 1e-8]), []

    def counted(indices):
        counts.append(len(indices))
        return f(indices)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", krptt.AccuracyWarning)
        x = krptt.cross(counted, [core.shape[1] for core in cores], rtol=rtol, rng=rng)
    return Run(
        kind, index, float(ref.relative_error(cores, x.cores) / rtol), bool(caught), sum(counts)
    )


def failures(runs):
    checks = {
        "a silent error above 10 rtol": any(run.excess > 10 and not run.warned for run in runs),
        "fewer than 90% within 10 rtol": sum(run.excess <= 10 for run in runs) < 0.9 * len(runs),
    }
    return [name for name, failed in checks.items() if failed]


def summary(label, runs):
    silent = max((run.excess for run in runs if not run.warned), default=0.0)
    within = [sum(run.excess <= limit for run in runs) for limit in (1, 10)]
    samples = f"{np.median([run.samples for run in runs]):.1e}"
    worst = f"{math.ceil(100 * silent) / 100:.2f}"
    return [label, len(runs), *within, sum(run.warned for run in runs), worst, samples]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(KINDS))
    parser.add_argument("--cases", type=int, default=40, help="runs per kind")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    jobs = [(kind, index, given.seed) for index in range(given.cases) for kind in given.kinds]
    runs = in_processes(run_case, jobs, given.workers)
    header = ["kind", "runs", "within rtol", "within 10 rtol", "warned"]
    header += ["worst silent error ÷ rtol", "median samples"]
    rows = [summary(kind, [run for run in runs if run.kind == kind]) for kind in given.kinds]
    print_study(header, [*rows, summary("**all**", runs)], "cross")
    print(*(run for run in runs if run.excess > 10 or run.warned), *failures(runs), sep="\n")
    return bool(failures(runs))


if __name__ == "__main__":
    sys.exit(main())
