"""Whole solves of the cookie problem. Each runs in a process of its own, to count its memory."""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import matplotlib.pyplot as plt
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import krptt

from .. import workloads
from ..timing import print_table
from . import solvers

SOLVERS = {
    "NumPy classical": lambda problem: solvers.with_numpy(problem, "classical"),
    "NumPy KRP": lambda problem: solvers.with_numpy(problem, "krp"),
    "krptt svd": lambda problem: solvers.with_krptt(problem, "svd"),
    "krptt rand-orth": lambda problem: solvers.with_krptt(problem, "rand-orth"),
    "krptt auto": solvers.with_krptt,
}
OURS = "krptt auto"


def solve(discs, n, label, full):
    threadpool_limits(1)
    if full:
        problem = workloads.four_cookies(n) if discs == 4 else workloads.seven_cookies(n)
    else:
        problem = krptt.gallery.cookies(discs, n, cells=8, interval=(1, 3))
    start = time.perf_counter()
    x, ranks = SOLVERS[label](problem)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return seconds, solvers.residual(problem, x), ranks, peak


def compare(discs, plan, full):
    jobs, results = [(n, label) for n, labels in plan.items() for label in labels], {}
    for n, label in tqdm(jobs, leave=False, disable=None):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            results[n, label] = pool.submit(solve, discs, n, label, full).result()
        tqdm.write(
            f"n = {n}, {label}: {results[n, label][0]:.1f} s, {len(results[n, label][2])} steps",
            file=sys.stderr,
        )
    rows = [
        [
            n,
            label,
            f"{t:.1f}",
            f"{t / results[n, OURS][0]:.1f}",
            f"{residual:.1e}",
            len(r),
            max(r),
            f"{m / 1e9:.2f}",
        ]
        for (n, label), (t, residual, r, m) in results.items()
    ]
    header = [
        "n",
        "solver",
        "s",
        "time ÷ krptt auto",
        "true residual",
        "steps",
        "largest rank",
        "peak GB",
    ]
    print_table(header, rows)
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6))
    for color, label in enumerate(SOLVERS):
        if sizes := [n for n in plan if label in plan[n]]:
            left.plot(sizes, [results[n, label][0] for n in sizes], f"C{color}o-", label=label)
            ranks = results[min(plan), label][2]
            right.plot(range(1, len(ranks) + 1), ranks, f"C{color}.-")
    left.set(xlabel="values per parameter, n", ylabel="seconds", xscale="log", yscale="log")
    left.set_xticks(list(plan), list(map(str, plan)))
    left.set_xticks([], minor=True)
    right.set(xlabel="step", ylabel=f"largest rank of the Krylov vector, n = {min(plan)}")
    right.xaxis.get_major_locator().set_params(integer=True)
    figure.legend(loc="outside right center")
    return figure


def four(full):
    without = [label for label in SOLVERS if "rand-orth" not in label]
    plan = {8: list(SOLVERS), 32: without, 256: [OURS]} if full else {3: list(SOLVERS)}
    return compare(4, plan, full)


def seven(full):
    both = ["NumPy KRP", OURS]
    return compare(7, {2: both, 8: [OURS]} if full else {2: both}, full)
