"""A tolerance near the error at a rank cap: is the verdict right? The NumPy reference judges.

Exits with status 1 if a run claims a tolerance that it misses, reports a miss of one that it
clearly meets, or is over a tenth larger than the classical result. A run may report that it met a
tolerance but could not confirm it, where that would have cost over three times the cap alone.
"""

import argparse
import sys
import warnings
from typing import NamedTuple

import numpy as np

import krptt

from .. import reference as ref
from ..inputs.capped_families import FAMILIES, make
from ..tools.report import print_study
from ..tools.study import in_processes
from .reliability import ROUND_OFF

# The tolerance over the classical error at the cap.
BANDS = ((0.5, 1), (1, 1.25), (1.25, 2), (2, 10))
# A run may be unconfirmed with an error above this part of the tolerance.
NEAR_MISS = 0.95


class Run(NamedTuple):
    family: str
    index: int
    band: tuple[float, float]
    error: float  # the true one, over the tolerance
    converged: bool
    size: float  # over the classical one, where both meet the tolerance
    ran: str
    reported: float  # info.error over the tolerance


def run_case(family, index, seed, method="auto"):
    x, cores, cap = make(family, index, seed)
    log_norm, rng, runs = ref.log_norm(cores), np.random.default_rng([seed, index]), []
    best = ref.relative_error(cores, ref.round_classical(cores, max_rank=cap), log_norm)
    for band in BANDS if 100 * ROUND_OFF < best < 0.1 else ():
        rtol = best * np.exp(rng.uniform(*np.log(band)))
        with warnings.catch_warnings(action="ignore", category=krptt.AccuracyWarning):
            y, info = krptt.round(
                x, rtol=rtol, max_rank=cap, method=method, rng=rng, full_output=True
            )
        error = ref.relative_error(cores, y.cores, log_norm) / rtol
        classical = ref.round_classical(cores, rtol, cap)
        both = info.converged and ref.relative_error(cores, classical, log_norm) <= rtol
        size = ref.size(y.cores) / ref.size(classical) if both else 1.0
        runs.append(
            Run(family, index, band, error, info.converged, size, info.method, info.error / rtol)
        )
    return runs


def is_wrong(run):
    return run.size > 1.1 or (run.error > 1 if run.converged else run.error < NEAR_MISS)


def is_unconfirmed(run):
    return not run.converged and run.reported <= 1 and run.size <= 1.1


def summary(label, runs):
    met = [run for run in runs if run.error <= 1]
    counts = len(runs), sum(run.ran == "krp" for run in runs), len(met)
    doubted = sum(not run.converged for run in met)
    worst = max((run.error for run in runs if run.converged), default=0)
    return [label, *counts, doubted, f"{worst:.2f}", f"{max(run.size for run in runs):.2f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=50, help="inputs per family")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    jobs = [
        (family, index, given.seed)
        for index in range(given.cases)
        for family in FAMILIES
        if family != "long chain" or index < given.cases / 10
    ]
    runs = [run for batch in in_processes(run_case, jobs, given.workers) for run in batch]
    header = ["rtol over the classical error at the cap", "runs", "by subspace iteration"]
    header += ["within rtol", "of those, unconfirmed", "worst confirmed error", "largest size"]
    rows = [summary("{} to {}".format(*b), [r for r in runs if r.band == b]) for b in BANDS]
    print_study(header, [*rows, summary("**all**", runs)], "beside_cap")
    wrong = [run for run in runs if is_wrong(run) and not is_unconfirmed(run)]
    print(*wrong, sep="\n")
    return bool(wrong)


if __name__ == "__main__":
    sys.exit(main())
