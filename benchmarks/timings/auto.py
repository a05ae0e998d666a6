"""The time of "auto" over that of the fastest named method, on the study's families."""

import argparse
import statistics
from functools import partial

from threadpoolctl import threadpool_limits

import krptt
from krptt import gallery

from ..inputs import families, workloads
from ..tools.report import print_table
from ..tools.timing import race

random = partial(krptt.TensorTrain.random, rng=0)
noisy = partial(gallery.perturbed_low_rank, rng=0)

NAMED = ("svd", "gram", "krp")
EXTRA = {
    "tiny": lambda: [(random([n] * d, r), 1e-3) for d, n, r in ((2, 2, 1), (3, 4, 3), (8, 2, 4))],
    "large, no compression": lambda: [
        (random([n] * d, r), 1e-6) for d, n, r in ((6, 30, 150), (30, 2, 200), (12, 8, 128))
    ],
    "large, compressing": lambda: [
        (workloads.w1()[0], 1e-4),
        (workloads.w2()[0], 1e-4),
        *((noisy(12, 8, r, noise=1e-9, noise_rank=200 - r), 1e-4) for r in (5, 30, 60, 100)),
    ],
    "large, with charges": lambda: [
        (x, rtol)
        for x in (workloads.charged_step(), workloads.charged_chain())
        for rtol in (1e-2, 1e-5, 1e-7, 1e-10)
    ],
}


def measure(x, rtol, repeats, verbose):
    calls = {m: partial(krptt.round, x, rtol=rtol, method=m, rng=0) for m in (*NAMED, "auto")}
    # The contenders differ little, so the least disturbed turn of each is the fair comparison.
    times = {m: t.seconds for m, t in race(calls, repeats, least=0.01, summary=min).items()}
    ran = krptt.round(x, rtol=rtol, rng=0, full_output=True)[1].method
    if verbose:
        print(x, rtol, ran, {method: round(1e3 * time, 2) for method, time in times.items()})
    return times["auto"] / min(times[m] for m in NAMED), ran


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=4, help="inputs per family")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--verbose", action="store_true")
    arguments = parser.parse_args()
    threadpool_limits(1)
    groups = {
        name: lambda name=name: [
            (case.x, case.rtol) for case in (families.make(name, i) for i in range(arguments.cases))
        ]
        for name in families.FAMILIES
    }
    results = {
        name: [measure(*case, arguments.repeats, arguments.verbose) for case in build()]
        for name, build in (groups | EXTRA).items()
    }
    results["all of the study"] = [result for name in groups for result in results[name]]
    rows = []
    for name, found in results.items():
        ratios, ran = zip(*found, strict=True)
        summary = [f"{statistics.geometric_mean(ratios):.2f}", f"{max(ratios):.2f}"]
        rows.append([name, *summary, *map(ran.count, NAMED)])
    header = ["inputs", "geometric mean", "worst", *(f"ended as {m}" for m in NAMED)]
    print_table(header, rows[: len(groups)])
    print_table(header, rows[len(groups) :], "auto")


if __name__ == "__main__":
    main()
