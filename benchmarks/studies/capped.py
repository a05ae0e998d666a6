"""The error at a rank cap over that of classical rounding, judged by the NumPy reference.

Exits with status 1 if a run is above 1.5, or more than 1 in 100 above 1.25.
"""

import argparse
import sys
from typing import NamedTuple

import numpy as np

import krptt

from .. import reference as ref
from ..inputs.capped_families import FAMILIES, make
from ..tools.report import print_study
from ..tools.study import in_processes
from .reliability import ROUND_OFF


class Run(NamedTuple):
    family: str
    index: int
    excess: float  # true error over the classical one
    misjudged: float  # the factor between info.error and the true error
    ran: str


def run_case(family, index, seed, seeds, method="auto"):
    x, cores, cap = make(family, index, seed)
    log_norm, runs = ref.log_norm(cores), []
    best = ref.relative_error(cores, ref.round_classical(cores, max_rank=cap), log_norm)
    for trial in range(seeds):
        y, info = krptt.round(
            x, max_rank=cap, method=method, rng=[seed, index, trial], full_output=True
        )
        error = ref.relative_error(cores, y.cores, log_norm)
        low, high = sorted(max(value, ROUND_OFF) for value in (error, info.error))
        runs.append(Run(family, index, error / max(best, ROUND_OFF), high / low, info.method))
        if info.method == "svd":  # it would repeat itself
            break
    return runs


def failures(runs):
    checks = {
        "a run above 1.5": max(run.excess for run in runs) > 1.5,
        "more than 1 in 100 above 1.25": np.mean([run.excess > 1.25 for run in runs]) > 0.01,
        "info.error off by more than a factor of 2": max(run.misjudged for run in runs) > 2,
    }
    return [name for name, failed in checks.items() if failed]


def summary(label, runs):
    excess = [run.excess for run in runs]
    counts = len(runs), sum(run.ran == "krp" for run in runs), sum(e > 1.25 for e in excess)
    figures = np.median(excess), max(excess), max(run.misjudged for run in runs)
    return [label, *counts, *(f"{figure:.2f}" for figure in figures)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=list(FAMILIES))
    parser.add_argument("--cases", type=int, default=50, help="inputs per family")
    parser.add_argument("--seeds", type=int, default=4, help="runs per input")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    jobs = [
        (family, index, given.seed, given.seeds)
        for index in range(given.cases)
        for family in given.families
        if family != "long chain" or index < given.cases / 10
    ]
    runs = [run for batch in in_processes(run_case, jobs, given.workers) for run in batch]
    header = ["family", "runs", "by subspace iteration", "above 1.25", "median", "worst"]
    rows = [summary(f, [run for run in runs if run.family == f]) for f in given.families]
    print_study([*header, "worst `info.error` factor"], [*rows, summary("**all**", runs)], "capped")
    print(*(run for run in runs if failures([run])), *failures(runs), sep="\n")
    return bool(failures(runs))


if __name__ == "__main__":
    sys.exit(main())
