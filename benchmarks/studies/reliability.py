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

from .. import reference as ref
from ..inputs.families import FAMILIES, make
from ..tools.report import print_table, print_text
from ..tools.study import in_processes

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
    excess, sizes = [run.excess for run in runs], [run.size for run in runs]
    worst = (
        f"{math.ceil(1000 * max(excess)) / 1000:.3f}" if max(excess) < 2 else f"{max(excess):.0e}"
    )
    return [
        label,
        len(runs),
        sum(run.ran == "gram" for run in runs),
        sum(e > 1 for e in excess),
        worst,
        f"{np.median(sizes):.2f} / {max(sizes):.2f}",
        f"{max(run.misjudged for run in runs):.3g}",
    ]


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
    ours = [run for run in runs if run.method != "published"]
    header = ["runs", 'ended as `"gram"`', "misses", "worst error ÷ tolerance"]
    header += ["size ÷ classical, median / worst", "worst `info.error` factor"]
    rows = [summary(f, [run for run in ours if run.family == f]) for f in arguments.families]
    print_table(["family", *header], rows)
    by_method = {method: [run for run in runs if run.method == method] for method in METHODS}
    print_table(["method", *header], [summary(*pair) for pair in by_method.items()], "reliability")
    auto, published = (summary("", by_method[method]) for method in ("auto", "published"))
    headline = (
        f"On hard inputs `round` missed its tolerance in {auto[3]} of {auto[1]} runs, and the\n"
        f"published stopping rule in {published[3]} of {published[1]} ([studies](docs/studies.md))."
    )
    print_text(headline, "reliability.headline")
    for run in [run for run in ours if failures([run])][:40]:
        print(run)
    missed = failures(ours)
    print("Missed: " + "; ".join(missed) if missed else "All targets met.")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
