"""How often rounding misses its tolerance, judged by the NumPy reference.

Exits with status 1 if "krp", "gram" or "auto" misses a target.
"""

import argparse
import math
import sys
import warnings
from typing import NamedTuple

import numpy as np

import krptt

from . import reference as ref
from .families import FAMILIES, make
from .study import in_processes
from .timing import print_table

METHODS = {
    "krp": "krp",
    "auto": "auto",
    "gram": "gram",
    "published": krptt.PublishedKRP(compress=True),
}
# Below this, the reference's own round-off is a large part of the error that it measures.
ROUND_OFF = 2e-13
# These have up to 200 modes, and would take most of the time.
SLOW = ("long chain", "ghz like", "w like")


class Run(NamedTuple):
    family: str
    index: int
    method: str
    excess: float  # true error over tolerance
    size: float  # parameters over those of the classical result
    misjudged: float  # the factor between info.error and the true error
    warned: bool
    ran: str


def run_case(family, index, seed, seeds):
    x, cores, rtol, cancellation = make(family, index, seed)
    log_norm, classical = ref.log_norm(cores), ref.size(ref.round_classical(cores, rtol))
    runs, known = [], {}
    for number, (label, method) in enumerate(METHODS.items()):
        for trial in range(
            seeds if label == "krp" else 1 if label == "gram" else max(1, seeds // 4)
        ):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", krptt.AccuracyWarning)
                rng = [seed, index, number, trial]
                y, info = krptt.round(x, rtol=rtol, method=method, rng=rng, full_output=True)
            key = b"".join(core.tobytes() for core in y.cores)  # "auto" often repeats itself
            if key not in known:
                known[key] = ref.relative_error(cores, y.cores, log_norm)
            error = known[key]
            pair = sorted(max(value, ROUND_OFF * cancellation) for value in (error, info.error))
            size = ref.size(y.cores) / classical
            figures = error / rtol, size, pair[1] / pair[0], not info.converged, info.method
            runs.append(Run(family, index, label, *figures))
    return runs


def failures(runs):
    """The targets that these runs miss."""
    checks = {
        "more than 1 miss in 10,000": sum(r.excess > 1 for r in runs) > len(runs) / 10_000,
        "a miss by a deterministic method": any(r.excess > 1 and r.ran != "krp" for r in runs),
        "an error above twice the tolerance": max(r.excess for r in runs) > 2,
        "a size above 1.1 times the classical one": max(r.size for r in runs) > 1.1,
        "info.error off by more than a factor of 2": max(r.misjudged for r in runs) > 2,
        "a warning on a tolerance within reach": any(r.warned for r in runs),
    }
    return [name for name, failed in checks.items() if failed]


def summary(label, runs):
    ours = [run for run in runs if run.method != "published"]
    theirs = [run for run in runs if run.method == "published"]
    row = [label]
    for method in ("krp", "auto", "gram"):
        excess = [run.excess for run in runs if run.method == method]
        row += [f"{sum(e > 1 for e in excess)} / {len(excess)}"]
    row += [sum(run.method == run.ran == "gram" for run in runs)]
    row += [f"{math.ceil(1000 * max(run.excess for run in ours)) / 1000:.3f}"]
    row += [f"{np.median([run.size for run in ours]):.2f} / {max(run.size for run in ours):.2f}"]
    row += [f"{max(run.misjudged for run in ours):.2f}"]
    row += [f"{sum(run.excess > 1 for run in theirs)} / {len(theirs)}"]
    return [*row, f"{max(run.excess for run in theirs):.2g}"]


def study(cases, seeds, seed, families, workers):
    jobs = [
        (family, index, seed, seeds)
        for index in range(cases)
        for family in families
        if family not in SLOW or index < cases / 3
    ]
    return [run for batch in in_processes(run_case, jobs, workers) for run in batch]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=list(FAMILIES))
    parser.add_argument(
        "--cases", type=int, default=24, help="inputs per family; a third for slow ones"
    )
    parser.add_argument("--seeds", type=int, default=8, help="runs per input and method")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    runs = study(**vars(arguments))
    header = [
        "family",
        "krp misses",
        "auto misses",
        "gram misses",
        "gram resolved",
        "worst error ÷ tolerance",
    ]
    header += ["size ÷ classical, median / worst", "worst `info.error` factor"]
    header += ["published misses", "published, worst"]
    rows = [summary(f, [run for run in runs if run.family == f]) for f in arguments.families]
    print_table(header, [*rows, summary("**all**", runs)])
    ours = [run for run in runs if run.method != "published"]
    for run in [run for run in ours if failures([run])][:40]:
        print(run)
    missed = failures(ours)
    print("Missed: " + "; ".join(missed) if missed else "All targets met.")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
