"""What `full_output=True` costs: the time of a call with it over the time without.

Exits with status 1 if that is above 2 anywhere.
"""

import argparse
import statistics
import sys
import warnings
from functools import partial

from threadpoolctl import threadpool_limits

import krptt

from ..inputs import families
from ..tools.report import print_study
from ..tools.timing import race

METHODS = "auto", "svd", "gram", "krp", "rand-orth", "orth-rand"
# d, n and the rank of trains whose squares and doubles are rounded: no error shows above round-off.
EXACT = (2, 5000, 2), (3, 300, 4), (30, 2, 3), (8, 10, 12), (200, 2, 3), (200, 2, 9), (6, 40, 20)


def inputs(cases):
    for d, n, rank in EXACT:
        x = krptt.TensorTrain.random([n] * d, rank, rng=0)
        yield f"square {d}, {n}, {rank}", x * x if rank < 20 else x + x + x, 1e-5
    for name in families.FAMILIES:
        for case in (families.make(name, index) for index in range(cases)):
            yield name, case.x, case.rtol


def ratio(x, repeats, **options):
    call = partial(krptt.round, x, rng=0, **options)
    calls = {full: partial(call, full_output=full) for full in (False, True)}
    times = race(calls, repeats, least=0.002, summary=min)
    return times[True].seconds / times[False].seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=1, help="inputs per family")
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    threadpool_limits(1)
    warnings.simplefilter("ignore", krptt.AccuracyWarning)
    ratios = {method: [] for method in METHODS}
    for name, x, rtol in inputs(given.cases):
        for method, found in ratios.items():
            for goal in {"rtol": rtol}, {"max_rank": 4}:
                found.append(ratio(x, given.repeats, method=method, **goal))
                if found[-1] > 2:
                    print(name, x.ndim, method, goal, f"{found[-1]:.2f}", flush=True)
    ratios["all"] = [value for found in ratios.values() for value in found]
    rows = [[m, len(r), f"{statistics.median(r):.2f}", f"{max(r):.2f}"] for m, r in ratios.items()]
    print_study(["method", "calls", "median", "worst"], rows, "reports")
    return max(ratios["all"]) > 2


if __name__ == "__main__":
    sys.exit(main())
