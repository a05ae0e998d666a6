"""How the time and the memory of "krp" grow with d, n and the number of terms."""

import argparse
import tracemalloc
from functools import partial

from threadpoolctl import threadpool_limits

import krptt
from krptt import TensorTrain

from . import workloads
from .timing import print_table, race


def noisy(d, n, rank):
    return krptt.gallery.perturbed_low_rank(d, n, 10, noise=1e-7, noise_rank=rank - 10, rng=0)


def long_sum(terms):
    rest = [1e-8 * TensorTrain.random([20] * 8, 10, rng=j + 1) for j in range(terms - 1)]
    return sum(rest, TensorTrain.random([20] * 8, 10, rng=0))


SERIES = {
    "d, at n = 10, rank 100": ((10, 30, 100, 300, 1000), lambda d: noisy(d, 10, 100)),
    "n, at d = 10, rank 100": ((10, 100, 1000), lambda n: noisy(10, n, 100)),
    "terms of rank 10, d = 8, n = 20": ((10, 100, 1000), long_sum),
}


def extra_bytes(call):
    """The peak allocation beyond the input and the result."""
    tracemalloc.start()
    result = call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak - result.nbytes


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    threadpool_limits(1)
    rounder = partial(partial, krptt.round, rtol=1e-4, method="krp", rng=0)
    for title, (sizes, build) in SERIES.items():
        calls = {size: rounder(build(size)) for size in sizes}
        rows = []
        for size, (seconds, y) in race(calls, 5).items():
            error = calls[size](full_output=True)[1].error
            megabytes = extra_bytes(calls[size]) / 1e6
            per_unit = [f"{1e3 * seconds / size:.2f}", f"{megabytes / size:.2f}"]
            rows.append([size, f"{seconds:.3f}", *per_unit, max(y.ranks), f"{error:.0e}"])
        print_table([title, "s", "ms per unit", "extra MB per unit", "rank", "`info.error`"], rows)
    for name, (x, _) in {"W1": workloads.w1(), "W2": workloads.w2()}.items():
        cores = extra_bytes(rounder(x)) / max(core.nbytes for core in x.cores)
        print(f"{name}: {cores:.1f} input cores beyond the input and the output")


if __name__ == "__main__":
    main()
