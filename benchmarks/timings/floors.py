"""A low rank under a noise floor: the time of "auto" over the best method that checks its result.

Exits with status 1 if that is above the target on any shape.
"""

import argparse
import statistics
import sys
from functools import partial

from threadpoolctl import threadpool_limits

import krptt

from ..tools.report import print_table
from ..tools.timing import race

RTOL, TARGET = 1e-4, 1.3
MODES = (4, 200), (4, 50), (6, 200), (6, 30), (8, 64), (12, 30), (12, 8), (20, 10), (30, 4), (30, 2)
# The rank that is left, and how many times it falls.
RANKS = (8, 10), (20, 2), (20, 5), (25, 8), (50, 2), (50, 4)


def told_the_rank(x, rank):
    y = krptt.round(x, max_rank=rank, method=krptt.KRP(oversample=16), rng=0)
    return y, krptt.estimate_norm(x - y, rng=1)


def measure(d, n, rank, fall, repeats):
    x = krptt.gallery.perturbed_low_rank(d, n, rank, noise_rank=rank * (fall - 1), rng=0)
    methods = "auto", "gram", "krp", *["svd"] * (fall == 2)
    calls = {m: partial(krptt.round, x, rtol=RTOL, method=m, rng=0) for m in methods}
    calls["told the rank"] = partial(told_the_rank, x, rank)
    times = {m: t.seconds for m, t in race(calls, repeats, least=0.01, summary=min).items()}
    y, info = krptt.round(x, rtol=RTOL, rng=0, full_output=True)
    ours, best = times.pop("auto"), min(times, key=times.get)
    error = krptt.norm(x - y) / krptt.norm(x)
    cells = [f"{d}, {n}, {rank}, {fall * rank}", info.method, f"{1e3 * ours:.1f}", f"{error:.1e}"]
    return [*cells, best, f"{ours / times[best]:.2f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    repeats = parser.parse_args().repeats
    threadpool_limits(1)
    rows = [measure(*modes, *ranks, repeats) for modes in MODES for ranks in RANKS]
    ratios = [float(row[-1]) for row in rows]
    print("d, n, rank, rank with the noise | ended as | ms | error | best other | ratio")
    print(*(" | ".join(row) for row in rows), sep="\n")
    summary = len(rows), f"{statistics.geometric_mean(ratios):.2f}", f"{max(ratios):.2f}"
    print_table(["shapes", "geometric mean", "worst"], [summary], "floors")
    return max(ratios) > TARGET


if __name__ == "__main__":
    sys.exit(main())
