"""Whole solves of the cookie problem. Each runs in a process of its own, to count its memory."""

import multiprocessing
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

from threadpoolctl import threadpool_limits
from tqdm import tqdm

import krptt

from ..inputs import workloads
from ..tools.memory import peak_bytes
from ..tools.plots import label_at, new_figure, style
from ..tools.report import print_table
from ..tools.timing import LONG
from . import solvers

SOLVERS = {
    "NumPy classical": lambda problem: solvers.with_numpy(problem, "classical"),
    "NumPy KRP": lambda problem: solvers.with_numpy(problem, "krp"),
    "krptt rand-orth": lambda problem: solvers.with_krptt(problem, "rand-orth"),
    "krptt auto": solvers.with_krptt,
}
OURS = "krptt auto"


class Solve(NamedTuple):
    seconds: float
    residual: float | None
    ranks: tuple[int, ...]
    peak_bytes: int


def solve(discs, n, label, full, with_residual):
    threadpool_limits(1)
    if full:
        problem = workloads.four_cookies(n) if discs == 4 else workloads.seven_cookies(n)
    else:
        problem = krptt.gallery.cookies(discs, n, cells=8, interval=(1, 3))
    start = time.perf_counter()
    x, ranks = SOLVERS[label](problem)
    seconds = time.perf_counter() - start
    peak = peak_bytes()
    residual = solvers.residual(problem, x) if with_residual else None
    return Solve(seconds, residual, ranks, peak)


def compare(discs, plan, full):
    runs = {(n, label): [] for n, labels in plan.items() for label in labels}
    for job in tqdm([*runs] * (3 if full else 1), leave=False, disable=None):
        if not runs[job] or runs[job][0].seconds <= LONG:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                runs[job].append(pool.submit(solve, discs, *job, full, not runs[job]).result())
    return {
        job: turns[0]._replace(seconds=statistics.median(turn.seconds for turn in turns))
        for job, turns in runs.items()
    }


def report(results, name):
    rows = []
    for (n, label), (seconds, residual, ranks, peak) in results.items():
        times = [f"{seconds:.1f}", f"{seconds / results[n, OURS].seconds:.1f}"]
        rows.append([n, label, *times, f"{residual:.1e}", len(ranks), max(ranks)])
        rows[-1].append(f"{peak / 1e9:.2f}")
    header = ["n", "solver", "s", "÷ krptt auto", "true residual", "steps", "largest rank"]
    print_table([*header, "peak GB"], rows, name)
    sizes = sorted({n for n, _ in results})
    has_curves = len(sizes) > 3
    figure, axes = new_figure(1 + has_curves, (10 if has_curves else 7, 3.6), squeeze=False)
    shown = max(sizes, key=lambda n: (sum(m == n for m, _ in results), n))
    for label in SOLVERS:
        mine = {n: result for (n, name), result in results.items() if name == label}
        if shown in mine:
            ranks = mine[shown].ranks
            axes[0, -1].plot(range(1, len(ranks) + 1), ranks, **style(label))
        if mine and has_curves:
            axes[0, 0].plot(
                list(mine), [result.seconds for result in mine.values()], **style(label)
            )
    axes[0, -1].set(xlabel="step", ylabel=f"largest rank of the Krylov vector, n = {shown}")
    axes[0, -1].xaxis.get_major_locator().set_params(integer=True)
    if has_curves:
        axes[0, 0].set(xlabel="values per parameter, n", ylabel="seconds, median")
        axes[0, 0].loglog()
        label_at(axes[0, 0].xaxis, sizes)
        label_at(axes[0, 0].yaxis)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right center")
    return figure


def four(full):
    both = ["NumPy KRP", OURS]
    plan = {8: list(SOLVERS), 16: both, 64: both, 256: both} if full else {3: list(SOLVERS)}
    return compare(4, plan, full)


def seven(full):
    both = ["NumPy KRP", OURS]
    return compare(7, {2: both, 256: [OURS]} if full else {2: both}, full)
