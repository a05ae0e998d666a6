"""`round` on one thread and on two, and what Amdahl's law makes of that for more."""

import argparse
import time
import warnings
from functools import partial

import numpy as np
from scipy.linalg import blas
from threadpoolctl import threadpool_limits

import krptt
from krptt._kernels import native

from ..inputs import workloads
from ..tools.report import print_table
from ..tools.timing import race

SHOWN = "step", "boundary", "chain-loose", "state-sum", "field-product", "rough-tight", "W1", "W2"


def use_threads(count):
    threadpool_limits(count)
    time.sleep(0.12)  # dgemm's threads spin for a while after its last call


def serial_seconds(call):
    """The time that a call on two threads spends outside the pool's parallel regions."""
    use_threads(2)
    samples = []
    for _ in range(3):
        start = time.perf_counter() - native.parallel_seconds()
        call()
        samples.append(time.perf_counter() - native.parallel_seconds() - start)
    return min(samples)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=SHOWN)
    parser.add_argument("--repeats", type=int, default=7)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", krptt.AccuracyWarning)
    rows, dgemm = [], partial(blas.dgemm, 1.0, *np.ones((2, 1000, 1000)))
    for name in arguments.workloads:
        build, goal = workloads.ROUNDING[name]
        call = partial(krptt.round, build(), rng=0, **goal)
        calls = {
            (label, count): f
            for label, f in (("round", call), ("dgemm", dgemm))
            for count in (1, 2)
        }
        timings = race(calls, arguments.repeats, lambda key: use_threads(key[1]), least=0.1)
        one, two, alone, shared = (timing.seconds for timing in timings.values())
        serial, info = min(serial_seconds(call) / one, 1), call(full_output=True)[1]
        row = [name, info.method, f"{info.error:.1e}", f"{1e3 * one:.{2 * (one < 0.01)}f}"]
        row += [f"{one / two:.2f}", f"{alone / shared:.2f}", f"{serial:.0%}"]
        rows.append([*row, *(f"{1 / (serial + (1 - serial) / cores):.1f}" for cores in (16, 64))])
    header = ["workload", "method", "error", "ms, 1 thread", "gain from 2", "dgemm's", "serial"]
    print_table([*header, "model, 16 cores", "model, 64 cores"], rows, "threads")


if __name__ == "__main__":
    main()
