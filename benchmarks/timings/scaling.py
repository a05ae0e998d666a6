"""How the time and the memory of "krp" grow with d, n and the number of terms; and those
of an entrywise product with the rank.
"""

import argparse
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import krptt
from krptt import TensorTrain

from ..inputs import workloads
from ..tools.memory import traced
from ..tools.report import print_table, print_text
from ..tools.timing import race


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
    result, peak = traced(call)
    return peak - result.nbytes


def product(rank):
    """Both factors have this rank, and so has their product: v is 1, up to a small noise."""
    d, rng = 26, np.random.default_rng(0)
    ranks = [min(rank, 2**k, 2 ** (d - k)) for k in range(d + 1)]
    u, noise = (TensorTrain.random([2] * d, ranks, rng=rng) for _ in "uv")
    return u * (1 + 1e-6 * noise).evaluate()


def products():
    """Larger ranks are reached at fewer bonds, so the figures are per flop and entry of a core."""
    rows, inputs = [], {rank: product(rank) for rank in (62, 125, 250, 500)}
    calls = {r: partial(krptt.round, x, rtol=1e-4, rng=0) for r, x in inputs.items()}
    for rank, (seconds, y) in race(calls, 3).items():
        ranks, info = np.array(y.ranks, float), calls[rank](full_output=True)[1]
        cubes, squares, size = (ranks**3).sum(), (ranks**2).sum(), extra_bytes(calls[rank])
        figures = f"{seconds:.2f}", f"{1e9 * seconds / cubes:.1f}", f"{size / 1e6:.0f}"
        rows.append([rank, info.method, *figures, f"{size / squares:.0f}", f"{info.error:.0e}"])
    header = ["rank of u, v and u * v", "method", "s", "ns per Σ r³", "extra MB", "bytes per Σ r²"]
    print_table([*header, "`info.error`"], rows, "scaling.products")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only-products", action="store_true")
    only_products = parser.parse_args().only_products
    threadpool_limits(1)
    products()
    if only_products:
        return
    rounder = partial(partial, krptt.round, rtol=1e-4, method="krp", rng=0)
    rows = []
    for title, (sizes, build) in SERIES.items():
        calls = {size: rounder(build(size)) for size in sizes}
        columns = [
            (size, f"{1e3 * seconds / size:.2f}", f"{extra_bytes(calls[size]) / 1e6 / size:.2f}")
            for size, (seconds, _) in race(calls, 5).items()
        ]
        rows.append([title, *(", ".join(map(str, cells)) for cells in zip(*columns, strict=True))])
    print_table(["unit", "count", "ms per unit", "MB per unit"], rows, "scaling")
    first, second = (
        extra_bytes(rounder(x)) / max(core.nbytes for core in x.cores)
        for x, _ in (workloads.w1(), workloads.w2())
    )
    text = f"W1 needs {first:.1f} input cores' worth of such memory, and W2 {second:.1f}."
    print_text(text, "scaling.memory")


if __name__ == "__main__":
    main()
