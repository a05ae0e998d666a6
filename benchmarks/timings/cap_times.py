"""What a tolerance beside a cap costs, over the cap alone."""

import warnings
from functools import partial

import krptt

from ..inputs.workloads import ROUNDING
from ..tools.report import print_table
from ..tools.timing import race

# The tolerance over the true error at the cap.
FACTORS = (0.01, 0.8, 1.05, 1.2, 1.5, 3, 20)


def row(name):
    build, goal = ROUNDING[name]
    x = build()
    call = partial(krptt.round, x, max_rank=goal["max_rank"], rng=0)
    error = krptt.norm(x - call()) / krptt.norm(x)
    contenders = {"alone": call} | {f: partial(call, rtol=f * error) for f in FACTORS}
    times = race(contenders, 3, least=0.2)
    ratios = (times[factor].seconds / times["alone"].seconds for factor in FACTORS)
    return [f"`{name}`", f"{error:.1e}", *(f"{ratio:.1f}" for ratio in ratios)]


def main():
    warnings.simplefilter("ignore", krptt.AccuracyWarning)
    header = ["workload", "error at the cap", *(f"× {factor}" for factor in FACTORS)]
    print_table(header, map(row, ("step", "step-small", "boundary")), "cap-times")


if __name__ == "__main__":
    main()
